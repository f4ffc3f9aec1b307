"""Which sensors, values and records a fit leaves out, and the count of each."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._core.text import counted
from jaxsl._numerics.loops import namespace
from jaxsl.observations._levels import (
    level_count,
    median_over_levels,
    references,
    scalar_levels,
    sensor_keys,
    sensor_names,
)
from jaxsl.observations._profiles import (
    SURFACE,
    Profiles,
    heights_of,
    needs_height,
    values_of,
    with_values,
)
from jaxsl.physics.constants import GRAVITY, KAPPA, LOWEST_TEMPERATURE, VIRTUAL_COEFFICIENT

_POSSIBLE = {
    "wind": (0.0, 100.0),
    "theta": (LOWEST_TEMPERATURE, 350.0),
    "q": (0.0, 0.06),
    "ustar": (0.0, 5.0),
    "wtheta": (-2.0, 2.0),
    "wtheta_v": (-2.0, 2.0),
    "wq": (-2e-3, 2e-3),
    "theta_surface": (LOWEST_TEMPERATURE, 370.0),
    "q_surface": (0.0, 0.2),
}
NOT_FITTED = "not fitted unless named in `observables=`"
Ranges = Mapping[str, tuple[float, float]]


def is_impossible(obs: Profiles, variable: str, ranges: Ranges) -> Any:
    """Which values no sensor could have read. `ranges` has those of the extra variables."""
    values = values_of(obs, variable)
    low, high = _POSSIBLE.get(variable) or ranges.get(variable, (-math.inf, math.inf))
    return (values < low) | (values > high) | (abs(values) == math.inf)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Screen:
    """What a fit admits. All that it leaves out is counted in the result's `screening`.

    The defaults leave out only calm air, where anemometers stall and turbulence is not sustained.

    Attributes:
        min_height, max_height: of sensors, m above ground.
        min_wind: of a record's fastest level, m/s.
        min_ustar: of a record's measured ustar (the median over sensors), m/s, where it has one.
        min_zeta, max_zeta: of (z - d)/L. A fit takes L from a first fit of the free form to all
            records. The plain model takes the measured fluxes where there are any.
        zeta_height: that z, m; by default the highest anemometer admitted.
        directions: wind sectors to admit, each (from, to) clockwise in degrees; by default all.
        exclude: names of sensors, or of whole variables such as "q".
        dead_sensors: whether to leave out sensors that mostly disagree with the others.
    """

    min_height: float = 0.0
    max_height: float = math.inf
    min_wind: float = 1.0
    min_ustar: float = 0.1
    min_zeta: float = -math.inf
    max_zeta: float = math.inf
    zeta_height: float | None = None
    directions: Sequence[tuple[float, float]] = ()
    exclude: Sequence[str] = ()
    dead_sensors: bool = True

    def __post_init__(self) -> None:
        exclude = [self.exclude] if isinstance(self.exclude, str) else self.exclude
        object.__setattr__(self, "exclude", tuple(exclude))
        spans = np.reshape(np.asarray(self.directions, float), (-1, 2))
        object.__setattr__(self, "directions", tuple(map(tuple, spans.tolist())))
        for name in ("height", "zeta"):
            if not getattr(self, f"min_{name}") < getattr(self, f"max_{name}"):
                raise InputError(f"max_{name} must be above min_{name}")

    @property
    def _limits_zeta(self) -> bool:
        return math.isfinite(self.min_zeta) or math.isfinite(self.max_zeta)


@dataclasses.dataclass
class Screening:
    """What was left out, by reason. A record counts under the first reason that it met.

    Attributes:
        n_records: how many records were given.
        records: how many were lost to each filter.
        values: how many single values were lost to each.
        sensors: the sensors left out whole, and why.
        reasons: for each record given, why it was left out; empty if it was kept. Not saved.
    """

    n_records: int
    records: dict[str, int] = dataclasses.field(default_factory=dict)
    values: dict[str, int] = dataclasses.field(default_factory=dict)
    sensors: dict[str, str] = dataclasses.field(default_factory=dict)
    reasons: np.ndarray | None = dataclasses.field(default=None, repr=False, compare=False)

    def _losing(self, reason: str, lost: np.ndarray) -> "Screening":
        """The report once these records are lost too, unless they were lost already."""
        assert self.reasons is not None
        lost = lost & (self.reasons == "")
        counts = self.records | {reason: self.records.get(reason, 0) + int(lost.sum())}
        reasons = np.where(lost, reason, self.reasons)
        return dataclasses.replace(self, records=counts, reasons=reasons)

    def __str__(self) -> str:
        lines = [f"{n} of {self.n_records} records: {why}" for why, n in self.records.items() if n]
        lines += [f"{counted(n, 'value')}: {why}" for why, n in self.values.items()]
        for why in dict.fromkeys(self.sensors.values()):
            lines.append(f"{', '.join(k for k, v in self.sensors.items() if v == why)}: {why}")
        return "\n".join(lines)


def tells_stability_by_wind_alone(obs: Profiles) -> bool:
    """Whether the tower has neither two temperatures, the surface's included, nor a heat flux."""
    levels = obs.theta.shape[1] + bool(obs.theta_surface.shape[1])
    return levels < 2 and not obs.wtheta.shape[1] and not obs.wtheta_v.shape[1]


def has_enough_levels(obs: Profiles) -> np.ndarray:
    """Which records can tell both ustar and the stability, given z0m."""
    xp = namespace(obs)
    momentum = level_count(obs, "wind") + xp.isfinite(obs.ustar).any(axis=1)
    if tells_stability_by_wind_alone(obs):
        return momentum >= 2
    heat_flux = xp.isfinite(xp.hstack([obs.wtheta, obs.wtheta_v])).any(axis=1)
    return (momentum >= 1) & (heat_flux | (scalar_levels(obs, "theta") >= 2))


def without_impossible(obs: Profiles, ranges: Ranges) -> tuple[Profiles, Any, Any]:
    """Blank values that are out of range or have no height above d. It works on tracers too.

    Also return how many there were, and whether they were most of some variable's values.
    """
    xp, fields, count, mostly = namespace(obs), {}, 0, False
    for name in obs.sensors:
        values, z = values_of(obs, name), heights_of(obs, name)
        bad = is_impossible(obs, name, ranges)
        if needs_height(name):
            bad |= ~xp.isnan(values) & ~(xp.isfinite(z) & (z > obs.d))
        fields[name] = xp.where(bad, np.nan, values)
        count, mostly = count + bad.sum(), mostly | (bad.sum() > xp.isfinite(fields[name]).sum())
    return with_values(obs, fields), count, mostly


def measured_inv_length(obs: Profiles, kappa: float = KAPPA) -> np.ndarray:
    """1/L from each record's measured fluxes; NaN where it has none."""
    theta = references(obs)[0]
    moisture = VIRTUAL_COEFFICIENT * theta * np.nan_to_num(median_over_levels(obs.wq))
    buoyancy = median_over_levels(np.hstack([obs.wtheta_v, obs.wtheta + moisture[:, None]]))
    ustar = median_over_levels(obs.ustar)
    return -kappa * GRAVITY * buoyancy / (theta * np.where(ustar > 0, ustar, np.nan) ** 3)


def top_height(obs: Profiles) -> np.ndarray:
    """The height above the displacement of the highest anemometer, whether or not it reported."""
    return np.nanmax(obs.z_wind, axis=1, initial=obs.d) - obs.d


def without_empty_sensors(obs: Profiles) -> Profiles:
    """The profiles without columns that hold no value."""
    values, heights, sensors = {}, {}, {}
    for name in obs.sensors:
        keep = np.isfinite(values_of(obs, name)).any(axis=0)
        values[name], heights[name] = values_of(obs, name)[:, keep], heights_of(obs, name)[:, keep]
        sensors[name] = tuple(np.array(obs.sensors[name], dtype=object)[keep])
    return with_values(obs, values, heights, sensors=sensors)


def screen_values(
    obs: Profiles, screen: Screen, floor: float, dead: dict[str, str], ranges: Ranges
) -> tuple[Profiles, Screening]:
    """Blank what is excluded, impossible, or at or below `floor` in m. No record is removed.

    Extra variables are admitted only if they have `ranges`.
    """
    keys, given = sensor_keys(obs), [name for names in obs.sensors.values() for name in names]
    if unknown := set(screen.exclude) - {*given, *sensor_names(obs), *obs.sensors}:
        known = ", ".join(sensor_names(obs))
        raise InputError(f"cannot exclude {', '.join(sorted(unknown))}; the sensors are {known}")
    for name, theta in (("theta", obs.theta), ("theta_surface", obs.theta_surface)):
        if np.sum(theta < LOWEST_TEMPERATURE) > np.sum(theta >= LOWEST_TEMPERATURE):
            raise InputError(f"{name} is below 150 K, so it looks like Celsius; give it in kelvin")
    report = Screening(len(obs), reasons=np.full(len(obs), "", dtype=object))
    if not np.isfinite(obs.wind).any():
        report = report._losing("every wind is missing", np.ones(len(obs), bool))
    report = report._losing("too few levels", ~has_enough_levels(obs))
    values = {name: values_of(obs, name).copy() for name in obs.sensors}

    def blank(reason: str, test: Callable[[str, np.ndarray], np.ndarray]) -> None:
        nonlocal report
        lost = False
        for name, array in values.items():
            present = ~np.isnan(array)
            bad = present & test(name, heights_of(obs, name))
            whole = bad.any(axis=0) & (bad == present).all(axis=0)
            report.sensors |= {keys[name][i]: reason for i in np.flatnonzero(whole).tolist()}
            if count := int(bad[:, ~whole].sum()):
                report.values[reason] = report.values.get(reason, 0) + count
            array[bad], lost = np.nan, lost or bad.any()
        if lost:
            left = has_enough_levels(without_empty_sensors(with_values(obs, values)))
            report = report._losing(f"too few levels once values are left out ({reason})", ~left)

    def named(names: Sequence[str]) -> Callable[[str, np.ndarray], np.ndarray]:
        return lambda name, z: (
            np.isin(obs.sensors[name], names) | np.isin(keys[name], names) | (name in names)
        )

    blank("excluded", named(screen.exclude))
    unused = [name for name in obs.extra if name not in ranges]
    blank(NOT_FITTED, named(unused))
    blank(f"above {screen.max_height:g} m", lambda name, z: z > screen.max_height)
    blank(f"below {screen.min_height:g} m", lambda name, z: z < screen.min_height)
    blank("height unknown", lambda name, z: ~np.isfinite(z) & needs_height(name))
    blank(f"not above d + z0m = {floor:g} m", lambda name, z: (z <= floor) & needs_height(name))
    for sensor, reason in dead.items():
        blank(reason, named([sensor]))
    blank("physically impossible", lambda name, z: is_impossible(obs, name, ranges))
    blank(
        "a surface value with none in the air above it",
        lambda name, z: (
            np.isnan(values[name.removesuffix("_surface")]).all(axis=1, keepdims=True)
            & (name in SURFACE)
        ),
    )
    return without_empty_sensors(with_values(obs, values)), report


def screen_records(
    obs: Profiles, screen: Screen, report: Screening, stability: Callable[[Profiles], np.ndarray]
) -> Screening:
    """The report with the losses to calm, direction and stability.

    `stability` gives each record's 1/L.
    """
    fastest = np.nanmax(obs.wind, axis=1, initial=-np.inf)
    calm = np.isfinite(fastest) & (fastest < screen.min_wind)
    report = report._losing(f"wind below {screen.min_wind:g} m/s", calm)
    weak = median_over_levels(obs.ustar) < screen.min_ustar
    report = report._losing(f"measured ustar below {screen.min_ustar:g} m/s", weak)
    if screen.directions:
        if obs.wind_direction is None:
            raise InputError("a direction filter needs a wind direction; name it in the site file")
        start, end = np.transpose(screen.directions)
        width = np.where(end - start >= 360, 360, (end - start) % 360)
        inside = ((obs.wind_direction[:, None] - start) % 360 <= width).any(axis=1)
        report = report._losing("wind direction outside the sectors admitted, or missing", ~inside)
    if screen._limits_zeta:
        inv_length = stability(obs)
        height = top_height(obs) if screen.zeta_height is None else screen.zeta_height - obs.d
        inside = (height * inv_length >= screen.min_zeta) & (height * inv_length <= screen.max_zeta)
        report = report._losing(f"zeta outside {screen.min_zeta:g} to {screen.max_zeta:g}", ~inside)
    return report

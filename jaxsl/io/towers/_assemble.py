"""Turn sensors into Profiles: potential temperature, specific humidity and kinematic fluxes."""

import dataclasses
from typing import Any

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._humidity import specific_humidity
from jaxsl.io.tables._lines import listing
from jaxsl.io.tables._site import SiteKeys
from jaxsl.io.tables._units import EXTRAS, HUMIDITIES, MEANS, TEMPERATURES, UNITS
from jaxsl.io.towers._records import Channel, Recording
from jaxsl.observations._profiles import SURFACE, Profiles, mean_over_levels
from jaxsl.physics._thermodynamics import potential_temperature, pressure_above
from jaxsl.physics.constants import DRY_LAPSE_RATE, GAS_CONSTANT, HEAT_CAPACITY, STANDARD_PRESSURE

_STANDARD_TEMPERATURE = 288.15
_MOLAR_GAS_CONSTANT = 8.314462618  # J/(mol K)
_FLUXES = ("ustar", *(variable for variable in UNITS if variable.endswith("flux")))
_NEEDS_TEMPERATURE = ("relative_humidity", "vapour_density")
_SAME_LEVEL = 0.15  # A thermometer serves a hygrometer within this fraction of its height.


def _fullest(records: Recording, variable: str) -> Channel | None:
    found = records.of(variable)
    best = max(found, key=lambda sensor: np.isfinite(sensor.values).sum(), default=None)
    if best and len(found) > 1:
        records.notes.append(f"{variable} is from {best.name}, the fullest of {len(found)} columns")
    return best


def _pressure(records: Recording, site: SiteKeys) -> tuple[np.ndarray | None, np.ndarray]:
    """The pressure that Profiles keep, and that at the ground with its gaps filled."""
    count, barometer = len(records.sensors[0].values), _fullest(records, "pressure")
    needed = any(s.per or s.variable in HUMIDITIES[2:] for s in records.sensors)
    measured = barometer.values if barometer else np.zeros(1)
    sound = (measured > 4e4) & (measured < 1.1e5)
    if not (barometer and sound.any()):
        usual = np.full(count, pressure_above(STANDARD_PRESSURE, site.elevation or 0))
        if needed:
            records.notes.append(
                f"pressure is assumed to be {usual[0] / 100:.0f} hPa (see `elevation`)"
            )
        return None if site.elevation is None else usual, usual
    ground = pressure_above(measured, -np.nan_to_num(barometer.z))
    if not sound.all():
        ground[~sound] = np.median(ground[sound])
        if needed or np.isfinite(measured[~sound]).any():
            records.notes.append(
                f"records with no possible pressure, where its median is assumed: {(~sound).sum()}"
            )
    return np.where(sound, measured, np.nan), ground


def _follow_snow(records: Recording) -> None:
    """Count fixed heights from the snow. Gaps in its depth are bridged by straight lines."""
    if not (snow := _fullest(records, "snow_depth")):
        return
    times = records.timing.times
    when = np.arange(len(snow.values)) if times is None else times.astype(np.int64)
    known = np.flatnonzero(np.isfinite(snow.values))
    if not known.size:
        raise InputError(f"{records.source}: the snow depth {snow.name} is always missing")
    known = known[np.argsort(when[known])]
    between, is_gap = np.interp(when, when[known], snow.values[known]), np.isnan(snow.values)
    depth = np.where(is_gap, between, snow.values)
    records.notes.append(
        f"heights follow {snow.name}; gaps in it bridged: {len(depth) - len(known)}"
    )
    for sensor in records.of(*MEANS, *_FLUXES, *EXTRAS):
        if not isinstance(sensor.z, np.ndarray) and np.isfinite(sensor.z):
            sensor.z = np.where(sensor.z > depth, sensor.z - depth, np.nan)
            if buried := (np.isnan(sensor.z) & np.isfinite(sensor.values)).sum():
                records.notes.append(f"{sensor.name}: values under the snow left out: {buried}")
                sensor.values = np.where(np.isnan(sensor.z), np.nan, sensor.values)


def _thetas(records: Recording, ground_pressure: np.ndarray | None) -> list[Channel]:
    """Potential temperatures referred to the ground."""
    thetas = [dataclasses.replace(sensor) for sensor in records.of(*TEMPERATURES)]
    for theta in thetas:
        if theta.variable == "air_temperature":
            theta.values = potential_temperature(theta.values, theta.z)
        elif theta.reference_pressure and ground_pressure is not None:
            ratio = ground_pressure / (100 * theta.reference_pressure)
            theta.values = theta.values * ratio ** (GAS_CONSTANT / HEAT_CAPACITY)
    if reference := max((theta.reference_pressure for theta in thetas), default=0):
        fate = "is now referred to the ground"
        if ground_pressure is None:
            fate = "with no pressure known is taken as it is (see `elevation`)"
        records.notes.append(f"potential temperature refers to {reference:g} hPa, and {fate}")
    return thetas


def _humidities(
    records: Recording, thetas: list[Channel], ground_pressure: np.ndarray
) -> list[Channel]:
    converted, alone = [], []
    for sensor in records.of(*HUMIDITIES):
        temperature: Any = np.nan
        if sensor.variable in _NEEDS_TEMPERATURE:
            z = sensor.typical_height
            gaps = [abs(theta.typical_height - z) for theta in thetas]
            near = [
                t
                for t, gap in zip(thetas, gaps, strict=True)
                if gap == min(gaps) <= _SAME_LEVEL * z
            ]
            if not near:
                alone.append(sensor.name)
                continue
            theta = near[0].values
            for other in near[1:]:
                theta = np.where(np.isnan(theta), other.values, theta)
            temperature = theta - DRY_LAPSE_RATE * sensor.z
        pressure = pressure_above(ground_pressure, sensor.z)
        q = specific_humidity(sensor.variable, sensor.values, temperature, pressure)
        converted.append(dataclasses.replace(sensor, values=q))
    if alone:
        records.notes.append(f"ignored, with no thermometer at its height: {listing(alone, 12)}")
    return converted


def _mean_theta(thetas: list[Channel], count: int) -> np.ndarray:
    """The mean of each record, without the thermometers that are far from the rest."""
    if not thetas:
        return np.full(count, np.nan)
    levels = np.stack([theta.values for theta in thetas])
    mean = levels.mean(axis=0)
    odd = ~(np.ptp(levels, axis=0) < 10)
    levels = levels.T[odd]
    levels = np.where((levels > 175) & (levels < 345), levels, np.nan)
    if len(thetas) > 2:  # A dead thermometer may read a possible 0 degC.
        ordered, present = np.sort(levels, axis=1), np.isfinite(levels).sum(axis=1, keepdims=True)
        middle = np.take_along_axis(ordered, present // 2, axis=1)
        levels = np.where(np.abs(levels - middle) < 10, levels, np.nan)
    mean[odd] = mean_over_levels(levels)
    return mean


def _make_kinematic(
    records: Recording, thetas: list[Channel], qs: list[Channel], pressure: np.ndarray | None
) -> None:
    """Divide fluxes by rho c_p, rho L_v or rho. No flux is lost for want of a thermometer."""
    if not (fluxes := [sensor for sensor in records.sensors if sensor.per not in ("", "moles")]):
        return
    theta = _mean_theta(thetas, len(fluxes[0].values))
    if not (sound := (theta > 175) & (theta < 345)).all():
        theta[~sound] = np.median(theta[sound]) if sound.any() else _STANDARD_TEMPERATURE
        records.notes.append(
            f"records with no temperature, where air density assumes a usual one: {(~sound).sum()}"
        )
    # These are the factors by which the commands turn the fluxes back into W/m2.
    level = {"z_wind": 1, "wind": theta[:, None], "z_theta": 1, "theta": theta[:, None]}
    moist = {"z_q": np.ones(len(qs)), "q": np.stack([q.values for q in qs]).T} if qs else {}
    sensible, latent = Profiles(**level, **moist, pressure=pressure).flux_factors()  # type: ignore[arg-type]
    factors = {"heat": sensible, "latent heat": latent, "density": sensible / HEAT_CAPACITY}
    for sensor in fluxes:
        sensor.values = sensor.values / factors[sensor.per]


def _extras(
    records: Recording, thetas: list[Channel], ground_pressure: np.ndarray
) -> dict[str, list[Channel]]:
    """The further quantities, with carbon dioxide as a share of the air's molecules."""
    extras: dict[str, list[Channel]] = {}
    for sensor in records.of(*EXTRAS):
        z, is_flux = np.nan_to_num(sensor.z), sensor.variable == "co2_flux"
        gaps = [abs(theta.typical_height - sensor.typical_height) for theta in thetas]
        if not (is_flux or np.isfinite(sensor.typical_height)):
            records.notes.append(f"ignored, no height is known: {sensor.name}")
            continue
        if sensor.per and not is_flux and not thetas:
            records.notes.append(f"ignored, a density with no thermometer: {sensor.name}")
            continue
        if sensor.per and is_flux:
            theta = _mean_theta(thetas, len(sensor.values))
            if gap := np.isnan(theta).sum():
                usual = np.nanmedian(theta) if gap < len(theta) else _STANDARD_TEMPERATURE
                theta = np.nan_to_num(theta, nan=usual)
                records.notes.append(f"{sensor.name}: records taken to be at {usual:.0f} K: {gap}")
        elif sensor.per:  # One kelvin is worth 1.4 umol/mol, so no temperature is assumed.
            nearest = thetas[int(np.argmin(gaps))]
            theta = np.where(nearest.values > 0, nearest.values, np.nan)
            if min(gaps) > _SAME_LEVEL * sensor.typical_height:
                records.notes.append(f"{sensor.name} is converted with the distant {nearest.name}")
        if sensor.per:
            molar_volume = _MOLAR_GAS_CONSTANT * (theta - DRY_LAPSE_RATE * z)
            sensor.values = sensor.values * molar_volume / pressure_above(ground_pressure, z)
        extras.setdefault(sensor.variable, []).append(sensor)
    return extras


def _stacked(sensors: list[Channel]) -> tuple[np.ndarray, np.ndarray]:
    """The heights and the values, with a column for each sensor."""
    heights = np.stack(np.broadcast_arrays(*(sensor.z for sensor in sensors)), axis=-1)
    return heights, np.stack([sensor.values for sensor in sensors]).T


def _levels(sensors: list[Channel]) -> int:
    return len({s.typical_height for s in sensors if not np.isnan(s.values).all()})


def _check_levels(records: Recording, winds: list[Channel], thetas: list[Channel]) -> None:
    if not _levels(winds):
        averaging = "".join(f" ({note})" for note in records.notes if "averaged into" in note)
        raise InputError(
            f"{records.source}: every value of {listing([s.name for s in winds]) or 'the wind'} "
            f"is missing{averaging}; a profile needs wind speeds"
        )
    surface = any(np.isfinite(s.values).any() for s in records.of("surface_temperature"))
    if _levels(winds) < 2 and _levels(thetas) + surface < 2:
        raise InputError(one_level(records.source, [s.name for s in winds + thetas]))


def one_level(source: str, names: list[str]) -> str:
    """The message for a file that holds no profile."""
    return (
        f"{source} has one level only ({listing(names)}), and a profile needs wind or temperature "
        "at two heights or more, or a surface_temperature; give it together with a file of "
        "profiles, or if other columns hold these, name them in a site file (see `jaxsl inspect`)"
    )


def _report_booms(records: Recording, variables: dict[str, list[Channel]]) -> None:
    shared = []
    for name in ("wind", "theta", "q"):
        at: dict[float, list[str]] = {}
        for sensor in variables[name]:
            at.setdefault(sensor.typical_height, []).append(sensor.name)
        shared += [f"{' and '.join(names)} at {z:g} m" for z, names in at.items() if names[1:]]
    if shared:
        records.notes.append(f"booms at one height, kept as separate sensors: {listing(shared, 8)}")


def _features(records: Recording, site: SiteKeys) -> np.ndarray | None:
    found = {sensor.name.lower(): sensor.values for sensor in records.of("feature")}
    for name in site.features:
        if name.lower() not in found:
            raise InputError(f"{records.source} has no column {name!r}; correct `features`")
    return np.column_stack([found[name.lower()] for name in site.features]) if found else None


def assemble(records: Recording, site: SiteKeys, notes: list[str]) -> Profiles:
    """The Profiles of these records. `notes` come before the records' own."""
    _follow_snow(records)
    winds = records.of("wind_speed")
    _check_levels(records, winds, records.of(*TEMPERATURES))
    pressure, ground_pressure = _pressure(records, site)
    thetas = _thetas(records, None if pressure is None else ground_pressure)
    vane, qs = _fullest(records, "wind_direction"), _humidities(records, thetas, ground_pressure)
    _make_kinematic(records, thetas, qs, pressure)
    variables = {
        "wind": winds,
        "theta": thetas,
        "q": qs,
        "ustar": records.of("ustar"),
        "wtheta": records.of("sensible_heat_flux"),
        "wtheta_v": records.of("buoyancy_flux"),
        "wq": records.of("latent_heat_flux", "moisture_flux"),
        "theta_surface": records.of("surface_temperature"),
        "q_surface": records.of("surface_humidity"),
    }
    _report_booms(records, variables)
    if not vane and any("+" in sensor.name for sensor in winds):
        records.notes.append(
            "the wind's components give no direction, since their axes may be the sensor's own; "
            "add a column of it to screen or fit by direction"
        )
    if len({sensor.variable for sensor in thetas}) > 1:
        records.notes.append(
            "air and potential temperatures are mixed; both must refer to the ground"
        )
    fields: dict[str, Any] = {}
    for name, sensors in variables.items():
        if sensors:
            heights, fields[name] = _stacked(sensors)
            fields |= {} if name in SURFACE else {f"z_{name}": heights}
    extras = _extras(records, thetas, ground_pressure)
    fields["extra"] = {name: _stacked(sensors) for name, sensors in extras.items()}
    variables |= extras
    fields |= {} if site.d is None else {"d": site.d}
    return Profiles(
        **fields,
        sensors={name: [sensor.name for sensor in each] for name, each in variables.items()},
        wind_direction=vane.values if vane else None,
        pressure=pressure,
        time=records.timing.times,
        labels=records.timing.labels,
        groups=records.timing.groups,
        features=_features(records, site),
        z0m=site.z0m,
        source=records.source,
        notes=(*notes, *records.notes),
    )

"""Observed profiles and fluxes, record by record."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._numerics.loops import is_traced, namespace
from jaxsl.physics import _thermodynamics as air
from jaxsl.physics.constants import HEAT_CAPACITY, STANDARD_PRESSURE

MEANS = ("wind", "theta", "q")
FLUXES = ("ustar", "wtheta", "wtheta_v", "wq")
SURFACE = ("theta_surface", "q_surface")
VARIABLES = MEANS + FLUXES + SURFACE
_PER_RECORD = ("wind_direction", "pressure", "time", "labels", "groups", "features")


class _NotGiven(float):
    """A displacement of 0 that nobody asked for, which a fit is therefore free to estimate."""


def is_given(d: Any) -> bool:
    """Whether a displacement height came from the user."""
    return not isinstance(d, _NotGiven)


def is_flux(variable: str) -> bool:
    """Whether a variable is a measured flux. An extra one says so by its name, as co2_flux does."""
    return variable in FLUXES or variable.endswith("_flux")


def needs_height(variable: str) -> bool:
    """Whether a value is of no use unless its height is known, and above the displacement."""
    return not (is_flux(variable) or variable in SURFACE)


def _floats(name: str, values: Any) -> Any:
    if is_traced(values):
        return jax.numpy.asarray(values, float)
    try:
        return np.ma.filled(np.ma.array(values, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers, NaN if missing: {error}") from None


def mean_over_levels(values: Any) -> Any:
    """The mean of each record's finite values; NaN if it has none."""
    xp = namespace(values)
    present = xp.isfinite(values)
    count = present.sum(axis=1)
    return xp.where(present, values, 0).sum(axis=1) / xp.where(count > 0, count, np.nan)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Profiles:
    """Mean profiles, and optionally measured fluxes, in SI units. NaN marks a missing value.

    Each variable is stored as (records, sensors), with no columns if it was not given. Its heights
    `z_<variable>`, in m above ground, may be given as (sensors,) or (records, sensors). Sensors
    need no order and may share a height. A 1-D profile is one record; a 1-D flux is one sensor,
    whose height is optional. Fluxes are positive upward. Surface values are laid out as fluxes are,
    and have no height. `obs[index]` selects records.
    For `calibrate`, the values and heights may be JAX tracers, and Profiles are a pytree of them.

    Attributes:
        wind: speed, m/s.
        theta: potential temperature, K.
        q: specific humidity, kg/kg.
        ustar: measured friction velocity, m/s.
        wtheta: kinematic sensible heat flux, K m/s. `with_energy_fluxes` takes W/m2.
        wtheta_v: buoyancy flux, K m/s, which is what an uncorrected sonic anemometer gives.
        wq: kinematic moisture flux, kg/kg m/s.
        theta_surface: potential temperature of the surface, K. One level of theta then suffices.
        q_surface: specific humidity at the surface, kg/kg.
        wind_direction: degrees from north that the wind comes from, one for each record.
        pressure: Pa, one for each record.
        time: datetime64, one for each record. Records of one day share their errors.
        labels: a name for each record.
        groups: a label shared by records whose errors are correlated, in place of the day.
        features: (records, features), for closures and terms that take more than zeta.
        extra: further measured quantities by name, each as (heights, values), laid out as fluxes
            are. A fit uses those for which it is given an `Observable`. The name of a flux ends in
            "_flux", and its height may be None.
        sensors: for each variable, the names of its columns.
        z0m: the site's roughness length in m, where it is known.
        d: the site's displacement height in m. If it is not given it is 0, and `fit` estimates it.
        source: where the data came from.
        notes: what the reader understood, assumed and left out.

    >>> import jaxsl
    >>> jaxsl.Profiles(z_wind=[2, 10], wind=[3.1, 4.4], z_theta=[2, 10], theta=[290.0, 290.4])
    Profiles(1 record; wind at 2, 10 m; theta at 2, 10 m)
    """

    z_wind: Any
    wind: Any
    z_theta: Any = None
    theta: Any = None
    z_q: Any = None
    q: Any = None
    z_ustar: Any = None
    ustar: Any = None
    z_wtheta: Any = None
    wtheta: Any = None
    z_wtheta_v: Any = None
    wtheta_v: Any = None
    z_wq: Any = None
    wq: Any = None
    theta_surface: Any = None
    q_surface: Any = None
    wind_direction: Any = None
    pressure: Any = None
    time: Any = None
    labels: Any = None
    groups: Any = None
    features: Any = None
    extra: Mapping[str, tuple[Any, Any]] = dataclasses.field(default_factory=dict)
    sensors: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    z0m: float | None = None
    d: float = _NotGiven(0.0)
    source: str = ""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        wind = _floats("wind", self.wind)
        count = len(wind) if wind.ndim > 1 else 1
        stored: dict[str, Any] = {"sensors": {}, "extra": {}}
        for name in VARIABLES:
            given = getattr(self, f"z_{name}", None), getattr(self, name)
            z, values = self._columns(name, *given, count)
            stored |= {f"z_{name}": z, name: values}
            stored["sensors"][name] = self._sensor_names(name, z)
        for name in self._extra_names():
            z, values = self._columns(name, *self.extra[name], count)
            if values.shape[1]:
                stored["extra"][name] = z, values
                stored["sensors"][name] = self._sensor_names(name, z)
        for name in _PER_RECORD:
            stored[name] = self._per_record(name, count)
        for name, value in stored.items():
            object.__setattr__(self, name, value)

    def _extra_names(self) -> list[str]:
        """In the order in which JAX takes a dictionary apart."""
        usage = 'as in extra={"sigma_w": (heights, values)}'
        if not isinstance(self.extra, Mapping | None):
            raise InputError(f"extra must give each quantity by name, {usage}")
        for name, pair in (self.extra or {}).items():
            if not (isinstance(name, str) and name.isidentifier()):
                raise InputError(f"extra has the name {name!r}; use letters, digits and _ only")
            if name in VARIABLES:
                raise InputError(f"{name} is a field of Profiles; give it there, and not in extra")
            if not (isinstance(pair, tuple | list) and len(pair) == 2):
                raise InputError(f"extra {name} needs its heights and its values, {usage}")
        return sorted(self.extra or ())

    def _columns(self, name: str, z: Any, values: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
        if values is None or getattr(values, "shape", ())[1:] == (0,):
            return np.empty((count, 0)), np.empty((count, 0))
        if z is None and needs_height(name):
            raise InputError(f"{name} needs its heights: give z_{name} in m")
        values, z = _floats(name, values), _floats(f"z_{name}", np.nan if z is None else z)
        if values.ndim < 2:
            is_profile = name in MEANS or (count == 1 and name not in VARIABLES)
            values = values.reshape((1, -1) if is_profile else (-1, 1))
        if values.ndim != 2 or len(values) != count:
            raise InputError(f"{name} has shape {values.shape}; expected ({count} records, levels)")
        if z.shape == (count,) and values.shape[1] == 1:
            z = z[:, None]
        fits = z.shape in (values.shape[1:], (1, values.shape[1]), values.shape)
        if not (fits or (z.ndim == 0 and (not needs_height(name) or values.shape[1] == 1))):
            raise InputError(
                f"z_{name} has shape {z.shape} and {name} {values.shape}; give one height for "
                f"each column of {name}, which is (records, levels)"
            )
        return namespace(z).broadcast_to(z, values.shape), values

    def _sensor_names(self, name: str, z: np.ndarray) -> tuple[str, ...]:
        given = tuple(self.sensors.get(name, ()))
        if len(given) == z.shape[1]:
            return given
        heights = np.full(z.shape[1], np.nan) if is_traced(z) else mean_over_levels(z.T)
        names = [name if np.isnan(height) else f"{name}_{height:.3g}m" for height in heights]
        return tuple(
            text if names.count(text) == 1 else f"{text}_{column + 1}"
            for column, text in enumerate(names)
        )

    def _per_record(self, name: str, count: int) -> np.ndarray | None:
        given = getattr(self, name)
        if given is None:
            return None
        kinds: dict[str, Any] = {"time": "datetime64[ns]", "labels": str, "groups": str}
        values = np.asarray(given).astype(kinds[name]) if name in kinds else _floats(name, given)
        if values.ndim == 0:
            values = namespace(values).full(count, values)
        if len(values) != count or values.ndim > 1 + (name == "features"):
            raise InputError(f"{name} has shape {values.shape}; there are {count} records")
        return values[:, None] if name == "features" and values.ndim == 1 else values

    def __len__(self) -> int:
        return len(self.wind)

    def __getitem__(self, records: Any) -> "Profiles":
        index = np.atleast_1d(np.arange(len(self))[records])
        names = [*VARIABLES, *(f"z_{name}" for name in VARIABLES), *_PER_RECORD]
        fields = {name: getattr(self, name) for name in names}
        fields = {k: v[index] for k, v in fields.items() if v is not None}
        return self.replace(**fields, extra=jax.tree.map(lambda x: x[index], self.extra))

    def __repr__(self) -> str:
        parts = [f"{len(self)} record{'s' * (len(self) != 1)}"]
        for name in self.sensors:
            heights = mean_over_levels(heights_of(self, name).T)
            if not is_traced(heights) and np.isfinite(heights).any():
                parts.append(f"{name} at {', '.join(f'{z:.3g}' for z in heights)} m")
            elif heights.size:
                parts.append(name)
        return f"Profiles({'; '.join(parts)})"

    def replace(self, **fields: Any) -> "Profiles":
        """A copy with other values of some fields.

        Args:
            fields: any of the attributes. `q=None` leaves humidity out.

        Returns:
            The new Profiles, checked as the constructor checks them.
        """
        for name in VARIABLES:
            if name in fields and not getattr(self, name).shape[1]:
                fields.setdefault(f"z_{name}", None)
        for name in SURFACE:
            fields.pop(f"z_{name}", None)  # These are NaN, kept so that all variables look alike.
        return dataclasses.replace(self, **fields)

    def without_fluxes(self) -> "Profiles":
        """The mean profiles alone.

        Returns:
            A copy with no ustar, wtheta, wtheta_v or wq, and no extra flux.
        """
        extra = {name: pair for name, pair in self.extra.items() if not is_flux(name)}
        return self.replace(**dict.fromkeys(FLUXES), extra=extra)

    def flux_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """For each record, the factors that turn wtheta and wq into W/m2: rho c_p and rho L_v.

        They use the record's mean temperature and humidity. A gap in pressure takes the median of
        the other records, or standard pressure if there is none.

        Returns:
            rho c_p in J/(m3 K) and rho L_v in J/m3, each (records,); NaN with no thermometer.
        """
        q = np.where((self.q >= 0) & (self.q < 0.05), self.q, np.nan)
        theta, q = mean_over_levels(self.theta), np.nan_to_num(mean_over_levels(q))
        pressure = np.full(len(self), np.nan) if self.pressure is None else self.pressure
        known = np.isfinite(pressure)
        typical = np.median(pressure[known]) if known.any() else STANDARD_PRESSURE
        density = air.air_density(theta, q, np.where(known, pressure, typical))
        return density * HEAT_CAPACITY, density * air.latent_heat(theta)

    def with_energy_fluxes(
        self, *, sensible: Any = None, latent: Any = None, z: Any = None
    ) -> "Profiles":
        """A copy whose wtheta and wq come from heat fluxes.

        Args:
            sensible: the sensible heat flux in W/m2, positive upward; (records,) for one sensor.
            latent: the latent heat flux, likewise.
            z: where they were measured, m.

        Returns:
            The new Profiles.
        """
        fields: dict[str, Any] = {}
        given = {"wtheta": sensible, "wq": latent}
        for (name, flux), factor in zip(given.items(), self.flux_factors(), strict=True):
            if flux is not None:
                watts = getattr(self.replace(**{name: flux, f"z_{name}": z}), name)
                fields |= {name: watts / factor[:, None], f"z_{name}": z}
        return self.replace(**fields)


def values_of(obs: Profiles, variable: str) -> Any:
    """The (records, sensors) of any variable, extra or not. `obs.sensors` names them all."""
    return obs.extra[variable][1] if variable in obs.extra else getattr(obs, variable)


def heights_of(obs: Profiles, variable: str) -> Any:
    """The heights of `values_of`."""
    return obs.extra[variable][0] if variable in obs.extra else getattr(obs, f"z_{variable}")


def with_values(
    obs: Profiles, values: Mapping[str, Any], heights: Mapping[str, Any] = {}, **fields: Any
) -> Profiles:
    """A copy with other values or heights of any variables."""
    extra = {k: (heights.get(k, z), values.get(k, own)) for k, (z, own) in obs.extra.items()}
    fields |= {name: own for name, own in values.items() if name in VARIABLES}
    fields |= {f"z_{name}": z for name, z in heights.items() if name in VARIABLES}
    return obs.replace(**fields, extra=extra)


_NUMBERS = (*VARIABLES, *(f"z_{name}" for name in VARIABLES), "wind_direction", "pressure")
_LEAVES = (*_NUMBERS, "features", "extra", "z0m", "d")


@dataclasses.dataclass(frozen=True)
class _Description:
    """The times, names and notes of Profiles, which JAX compares by their digest."""

    fields: dict[str, Any] = dataclasses.field(compare=False)
    digest: str


def _flatten(obs: Profiles) -> tuple[list[Any], _Description]:
    rest = {name: value for name, value in vars(obs).items() if name not in _LEAVES}
    parts = [x.tobytes() if isinstance(x, np.ndarray) else repr(x).encode() for x in rest.values()]
    leaves = [getattr(obs, name) for name in _LEAVES[:-1]] + [obs.d if is_given(obs.d) else None]
    return leaves, _Description(rest, hashlib.sha256(b"/".join(parts)).hexdigest())


def _unflatten(description: _Description, leaves: Any) -> Profiles:
    """No check is made, since JAX also passes batches and placeholders for the leaves."""
    obs, fields = object.__new__(Profiles), dict(zip(_LEAVES, leaves, strict=True))
    vars(obs).update(description.fields, **fields)
    if obs.d is None:
        vars(obs)["d"] = _NotGiven(0.0)
    return obs


jax.tree_util.register_pytree_node(Profiles, _flatten, _unflatten)

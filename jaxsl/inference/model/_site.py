"""What a tower's records share besides the closure: roughness, displacement and sensor errors."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._numerics.loops import is_traced, namespace
from jaxsl.closures._closure import Closure
from jaxsl.inference.model._flaws import Flaws
from jaxsl.inference.model._model import Model, anonymous
from jaxsl.inference.model._records import COMPASS_POINTS
from jaxsl.observations._levels import sensor_keys
from jaxsl.observations._profiles import FLUXES, SURFACE, Profiles
from jaxsl.surface.roughness._scalar import ScalarRoughness

OFFSET = ("theta", "q", *SURFACE)  # Sensors of these have offsets, and the others gains.


def sector_edges(sectors: Any) -> tuple[float, ...]:
    """Ascending edges in degrees. Of a number of equal sectors, the first is centred on north."""
    if sectors is None or (isinstance(sectors, Integral) and sectors == 1):
        return ()
    if isinstance(sectors, Integral):
        sectors = (np.arange(int(sectors)) + 0.5) * 360 / sectors
    edges = np.unique(np.mod(np.asarray(sectors, float), 360))
    if not (2 <= len(edges) <= 72 and np.isfinite(edges).all()):
        raise InputError("sectors must be a number from 1 to 72, or as many edges in degrees")
    return tuple(edges.tolist())


def sector_index(edges: Sequence[float], obs: Profiles) -> Any:
    """The sector that starts at or before each record's direction; -1 where that is missing."""
    if obs.wind_direction is None:
        raise InputError("sectors need a wind direction; name its column in the site file")
    xp = namespace(obs.wind_direction)
    known = xp.isfinite(obs.wind_direction)
    direction = xp.where(known, obs.wind_direction, 0) % 360
    index = xp.searchsorted(xp.asarray(edges), direction, side="right") - 1
    return xp.where(known, index % len(edges), -1)


def checked_z0h(z0h: Any) -> Any:
    """A roughness length for heat, a model of it, or None."""
    if z0h is None or isinstance(z0h, ScalarRoughness) or is_traced(z0h):
        return z0h
    if isinstance(z0h, eqx.Module) or np.ndim(z0h) or not 0 < z0h < np.inf:
        raise InputError(f"z0h is {z0h}; give a positive length in m, or a scalar roughness model")
    return float(z0h)


def by_sensor(table: Mapping[str, Any], obs: Profiles, variable: str) -> list[Any]:
    """The table's entry for each sensor of a variable, or None. Letter case does not matter."""
    folded = {name.casefold(): value for name, value in table.items()}
    return [
        folded.get(
            key.casefold(), folded.get(name.casefold(), folded.get(f"{variable}:{name}".casefold()))
        )
        for key, name in zip(sensor_keys(obs)[variable], obs.sensors[variable], strict=True)
    ]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Site:
    """A tower's constants.

    Attributes:
        z0m: the roughness length in m (the geometric mean over the records, if it varies with
            direction), or a roughness model.
        d: the displacement height, m.
        sector_edges: where each wind sector starts, degrees; it ends at the next edge.
        sector_z0m: the roughness length of each sector, m.
        offsets: by sensor, how much too high it reads, in K or kg/kg.
        gains: by anemometer or flux sensor, its reading over the true value.
        sublayer: a roughness-sublayer correction, or None.
        nuisance: the constants of the nuisance terms by name; see `Nuisance`. Empty for none.
        rose: the roughness length over z0m for winds from N, NE, ... NW; empty if it is uniform.
        z0h: the roughness length for heat in m, or a scalar roughness model; None unless surface
            values were used.
        z0q: that for vapour, m; None if it is the same as z0h.
    """

    z0m: Any
    d: float = 0.0
    sector_edges: tuple[float, ...] = ()
    sector_z0m: tuple[float, ...] = ()
    offsets: Mapping[str, float] = dataclasses.field(default_factory=dict)
    gains: Mapping[str, float] = dataclasses.field(default_factory=dict)
    sublayer: Any = None
    nuisance: Mapping[str, float] = dataclasses.field(default_factory=dict)
    rose: tuple[float, ...] = ()
    z0h: Any = None
    z0q: Any = None

    @property
    def roughness_names(self) -> list[str]:
        """The names of the roughness lengths in a fit."""
        if isinstance(self.z0m, eqx.Module):
            return []
        ends = (*self.sector_edges[1:], *self.sector_edges[:1])
        spans = zip(self.sector_edges, ends, strict=True)
        return [f"z0m[{start:g}-{end:g}]" for start, end in spans] or ["z0m"]

    def _roughness(self, obs: Profiles) -> tuple[Any, Any]:
        if self.sector_edges:
            count = len(self.sector_edges)
            index = sector_index(self.sector_edges, obs) % (count + 1)
            # Records with no direction take the mean, which follows the sectors' own lengths.
            lengths = [*self.sector_z0m, *[self.z0m] * (not is_traced(index) and count in index)]
            return namespace(lengths).asarray(lengths), index
        if isinstance(self.z0m, eqx.Module):
            return self.z0m, np.zeros(len(obs), int)
        lengths = (jnp if eqx.is_array(self.z0m) and is_traced(self.z0m) else np).asarray(
            self.z0m, float
        )
        if lengths.shape not in ((), (1,), (len(obs),)):
            raise InputError(f"z0m has shape {lengths.shape}; give one, or one for each record")
        return lengths.reshape(-1), np.arange(len(obs)) % max(lengths.size, 1)

    def model(self, closure: Closure, obs: Profiles) -> tuple[Model, np.ndarray]:
        """The site's constants, lined up with the sensors of some observations.

        Args:
            closure: the stability functions.
            obs: the observations. A sensor that the site does not know is left uncorrected.

        Returns:
            The model that the records share, and which of its roughness lengths each one takes.
        """

        def lined_up(table: Mapping[str, float], variable: str, default: float) -> np.ndarray:
            found = by_sensor(table, obs, variable)
            if variable not in FLUXES and all(value is None for value in found):
                return np.empty(0)
            return np.array([default if value is None else value for value in found], float)

        flaws = None
        if self.nuisance:
            flaws = Flaws(
                np.hstack([lined_up(self.gains, name, 1.0) for name in FLUXES]),
                np.log(self.rose or np.ones(COMPASS_POINTS)),
                np.zeros(COMPASS_POINTS),
                **self.nuisance,
            )
        roughness, index = self._roughness(obs)
        model = Model(
            anonymous(closure),
            roughness,
            self.d if is_traced(self.d) else float(self.d),
            lined_up(self.offsets, "theta", 0.0),
            lined_up(self.offsets, "q", 0.0),
            lined_up(self.gains, "wind", 1.0),
            self.sublayer,
            flaws,
            self.z0h,
            self.z0q,
            *(lined_up(self.offsets, name, 0.0) if obs.sensors[name] else None for name in SURFACE),
        )
        return model, index


def warn_of_unknown_sensors(site: Site, obs: Profiles) -> None:
    """Warn where corrections go unused while sensors go uncorrected, as after a renaming."""
    for what, table, variables in (
        ("offsets", site.offsets, OFFSET),
        ("gains", site.gains, ("wind",)),
    ):
        names = {name: name for name in table}
        used = {
            name for variable in (*variables, *FLUXES) for name in by_sensor(names, obs, variable)
        }
        unknown = [
            sensor
            for variable in variables
            for sensor, match, live in zip(
                obs.sensors[variable],
                by_sensor(names, obs, variable),
                np.isfinite(getattr(obs, variable)).any(axis=0),
                strict=True,
            )
            if match is None and live and len(obs.sensors[variable]) > 1
        ]
        if unknown and (unused := [name for name in table if name not in used]):
            warnings.warn(
                f"the fit has {what} for {', '.join(unused)} but none for {', '.join(unknown)}, "
                "which stay uncorrected; if they are the same sensors, give them the fit's names",
                stacklevel=4,
            )

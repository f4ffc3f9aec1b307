"""What a tower's records share besides the closure: the public view of a `Model`."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsl._core.errors import InputError
from jaxsl._core.parameters import declared
from jaxsl._numerics.loops import is_traced, namespace
from jaxsl.closures._closure import Closure
from jaxsl.inference.model._model import Model, anonymous
from jaxsl.inference.model._parts import Extension, Observable, Part, Placeholder, Role, Term
from jaxsl.inference.model._records import COMPASS_POINTS
from jaxsl.inference.model.terms import FLAWS
from jaxsl.inference.model.terms._corrections import Gains, Offsets, ProfileOffsets
from jaxsl.inference.model.terms._rose import Rose
from jaxsl.observations._levels import sensor_keys
from jaxsl.observations._profiles import FLUXES, MEANS, SURFACE, Profiles
from jaxsl.surface.roughness._scalar import ScalarRoughness

OFFSET = ("theta", "q", *SURFACE)  # Sensors of these have offsets, and the others gains.
_CORRECTED = ("theta", "q", "wind", *SURFACE, *FLUXES)  # Checkpoints depend on this order.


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
    if z0h is None or isinstance(z0h, ScalarRoughness | Placeholder) or is_traced(z0h):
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
        terms, observables: the caller's, by name. A constant for each sensor is a dictionary.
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
    terms: Mapping[str, Term] = dataclasses.field(default_factory=dict)
    observables: Mapping[str, Observable] = dataclasses.field(default_factory=dict)

    @property
    def roughness_names(self) -> list[str]:
        """The names of the roughness lengths in a fit."""
        if isinstance(self.z0m, eqx.Module):
            return []
        return [f"z0m[{sector}]" for sector in self._sectors] or ["z0m"]

    @property
    def _sectors(self) -> list[str]:
        ends = (*self.sector_edges[1:], *self.sector_edges[:1])
        return [f"{start:g}-{end:g}" for start, end in zip(self.sector_edges, ends, strict=True)]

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
        used = {name: self.observables[name] for name in obs.extra if name in self.observables}
        for each in (self.z0m, self.z0h, self.sublayer, *self.terms.values(), *used.values()):
            if isinstance(each, Placeholder):
                raise each.refusal()
        terms = [Part.of(term, Role.SENSOR) for term in self._corrections(obs)]
        terms += [Part.of(term.at_site(closure, obs), role) for term, role in self._flaws()]
        terms += [_lined_up(name, term, closure, obs) for name, term in self.terms.items()]
        observables = tuple(_lined_up(name, own, closure, obs) for name, own in used.items())
        roughness, index = self._roughness(obs)
        ground = (
            roughness,
            self.d if is_traced(self.d) else float(self.d),
            self.sublayer,
            self.z0h,
            self.z0q,
        )
        return Model(anonymous(closure), *ground, tuple(terms), observables), index

    def _flaws(self) -> Iterator[tuple[Term, Role]]:
        if self.nuisance:
            share = np.zeros(COMPASS_POINTS) if self.rose else None
            yield Rose(np.log(self.rose or np.ones(COMPASS_POINTS)), share), Role.HIDDEN
            for flaw in FLAWS:
                yield (
                    flaw(**{k: v for k, v in self.nuisance.items() if k in declared(flaw)}),
                    Role.FLAW,
                )

    def _corrections(self, obs: Profiles) -> Iterator[Term]:
        for name in (*_CORRECTED, *obs.extra):
            has_level = name in MEANS or bool(getattr(self.observables.get(name), "unknowns", 0))
            offsets = ProfileOffsets if has_level else Offsets
            for kind, table, none in ((offsets, self.offsets, 0.0), (Gains, self.gains, 1.0)):
                found = by_sensor(table, obs, name)
                if any(value is not None for value in found):
                    yield kind(name, np.array([none if x is None else x for x in found], float))

    def _fitted(self, model: Model, obs: Profiles, site_index: Array | np.ndarray) -> "Site":
        """The inverse of `model`, with Python numbers."""
        model = jax.tree.map(lambda x: x if np.ndim(x) else np.asarray(x).item(), model)
        z0m, keys = model.roughness, sensor_keys(obs)
        if not isinstance(z0m, eqx.Module):
            z0m = float(z0m[0]) if z0m.size == 1 else math.exp(np.log(z0m)[site_index].mean())
        found: dict[str, Any] = {"offsets": {}, "gains": {}, "nuisance": {}, "terms": {}}
        for part in model.terms:
            term = part.whole
            if part.role is Role.SENSOR:
                table = found["gains" if isinstance(term, Gains) else "offsets"]
                table.update(zip(keys[term.variable], term.values.tolist(), strict=True))
            elif part.role is Role.FLAW:
                found["nuisance"] |= {name: getattr(term, name) for name in declared(term)}
            elif part.role is Role.OWN:
                found["terms"][part.name] = _by_sensor_name(term, keys)
            elif isinstance(term, Rose) and term.rose.any():
                found["rose"] = tuple(np.exp(term.logs).tolist())
        return dataclasses.replace(
            self,
            **found,
            **{name: getattr(model, name) for name in ("d", "z0h", "z0q", "sublayer")},
            z0m=z0m,
            sector_z0m=tuple(model.roughness.tolist()) if self.sector_edges else (),
            observables={x.name: _by_sensor_name(x.whole, keys) for x in model.observables},
        )


def with_fields(whole: PyTree, values: Mapping[str, Any]) -> Any:
    """A copy that has not passed through its class's own constructor."""
    copy = object.__new__(type(whole))
    vars(copy).update(vars(whole), **values)
    return copy


def _by_sensor_name(whole: Extension, keys: Mapping[str, Sequence[str]]) -> Any:
    tables = {
        field: dict(zip(keys[param.per_sensor], getattr(whole, field).tolist(), strict=True))
        for field, param in declared(whole).items()
        if param.per_sensor
    }
    return with_fields(whole, tables)


def _lined_up(name: str, given: Extension, closure: Closure, obs: Profiles) -> Part:
    """The caller's part with arrays for constants, in the order of these observations' sensors."""
    whole, values = given.at_site(closure, obs), {}
    for field, param in declared(whole).items():
        value, label, variable = getattr(whole, field), f"{name}.{field}", param.per_sensor
        if variable and variable not in obs.sensors:
            known = ", ".join(obs.sensors)
            raise InputError(f"{label} is for each sensor of {variable!r}; choose from {known}")
        if variable and isinstance(value, Mapping):
            start = getattr(type(whole), field, 0.0)
            value = [start if own is None else own for own in by_sensor(value, obs, variable)]
        xp = namespace(value)
        try:
            value = xp.asarray(value, float)
            values[field] = (
                xp.broadcast_to(value, len(obs.sensors[variable])) if variable else value
            )
        except (TypeError, ValueError):
            raise InputError(
                f"{label} is {value!r}; give a number, or one for each sensor"
            ) from None
        if xp is np and not (np.isfinite(value) & ((value > 0) | (not param.positive))).all():
            raise InputError(f"{label} is {value}; give a {'positive ' * param.positive}number")
    return Part.of(with_fields(whole, values), Role.OWN, name)


def warn_of_unknown_sensors(site: Site, obs: Profiles) -> None:
    """Warn where corrections go unused while sensors go uncorrected, as after a renaming."""
    for what, table, variables in (
        ("offsets", site.offsets, OFFSET),
        ("gains", site.gains, ("wind",)),
    ):
        names = {name: name for name in table}
        used = {name for variable in obs.sensors for name in by_sensor(names, obs, variable)}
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

"""The model as one pytree, and the one walk that finds its constants."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxsl._core.arrays import Numbers
from jaxsl._core.parameters import Param, declared
from jaxsl._numerics.loops import namespace
from jaxsl.closures._closure import Closure, Path, follow, scalar_paths
from jaxsl.inference.model._parts import Part, Role


class Model(eqx.Module):
    """Everything that the records of one site share."""

    closure: Closure
    roughness: Any  # These are lengths, chosen by `Records.site_index`, or a roughness model.
    d: Any
    sublayer: Any = None
    z0h: Any = None  # This is a length or a roughness model, where surface values are used.
    z0q: Any = None  # None stands for that of `z0h`.
    terms: tuple[Part, ...] = ()
    observables: tuple[Part, ...] = ()  # The variables that all Profiles have need none here.

    @property
    def own_parts(self) -> list[Part]:
        """The terms and observables that the caller gave."""
        return [part for part in (*self.terms, *self.observables) if part.role is Role.OWN]


def anonymous(closure: Closure) -> Closure:
    """The closure without its name, so that closures of one form share compiled programs."""
    return Closure(closure.unstable, closure.stable, kappa=closure.kappa, prandtl=closure.prandtl)


class Slot(NamedTuple):
    """A leaf of the model that holds constants, and its place in the vector of them."""

    name: str
    role: Role
    path: Path
    owner: type  # The leaf is a field of this class.
    param: Param | None  # This is None unless the class declared it.
    shape: tuple[int, ...]
    leaf: int
    entries: slice


def _named_paths(model: Model) -> list[tuple[str, Role, Path]]:
    """The closure comes first. Checkpoints depend on the order of the rest."""
    shared = {name: ("closure", *path) for name, path in model.closure._paths().items()}
    ground: dict[str, Path] = {}
    for field in ("roughness", "sublayer", "z0h", "z0q"):
        if isinstance(value := getattr(model, field), eqx.Module):
            found, taken = scalar_paths(value, (field,)), (*shared, *ground, "d")
            ground |= {f"{n}_{field}" if n in taken else n: path for n, path in found.items()}
        elif value is not None and field != "roughness":
            ground[field] = (field,)
    # A closure's own constant may be called d, as Holtslag and De Bruin's is.
    ground["displacement"] = ("d",)
    if not isinstance(model.roughness, eqx.Module):
        ground["z0m"] = ("roughness",)
    paths = [(name, Role.CLOSURE, path) for name, path in shared.items()]
    paths += [(name, Role.GROUND, path) for name, path in ground.items()]
    for group in ("terms", "observables"):
        for i, part in enumerate(getattr(model, group)):
            prefix = f"{part.name}." * bool(part.name)
            paths += [(prefix + n, part.role, (group, i, "whole", n)) for n in declared(part.whole)]
    return paths


@functools.lru_cache(maxsize=64)
def _slots(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> tuple[Slot, ...]:
    model = jax.tree.unflatten(structure, map(np.zeros, shapes))
    numbered, found, first = jax.tree.unflatten(structure, range(len(shapes))), [], 0
    for name, role, path in _named_paths(model):
        leaf, owner = follow(numbered, path), type(follow(model, path[:-1]))
        entries = slice(first, first := first + math.prod(shapes[leaf]))
        param = declared(owner).get(path[-1])
        found.append(Slot(name, role, path, owner, param, shapes[leaf], leaf, entries))
    return tuple(found)


def slots(model: Model) -> tuple[Slot, ...]:
    """All the model's constants, in the order of the vector. They follow from its form alone."""
    leaves, structure = jax.tree.flatten(model)
    return _slots(structure, tuple(map(np.shape, leaves)))


class Coding(NamedTuple):
    """How the vector stands for the constants: each entry is a logarithm, or counts a scale."""

    is_log: Any
    scale: Any

    def taking(self, index: Any) -> "Coding":
        return Coding(self.is_log[index], self.scale[index])

    def decoded(self, vector: Numbers) -> Any:
        xp = namespace(vector, self)
        powers = xp.exp(xp.where(self.is_log, xp.minimum(vector, 700.0), 0.0))
        return xp.where(self.is_log, powers, vector * self.scale)

    def encoded(self, values: Any) -> Any:
        """The inverse of `decoded`; -inf for a value that has no logarithm."""
        xp = namespace(values, self)
        logs = xp.where(values > 0, xp.log(xp.where(values > 0, values, 1.0)), -np.inf)
        return xp.where(self.is_log, logs, values / self.scale)

    def slope(self, vector: Numbers) -> Any:
        """The derivative of `decoded`."""
        return namespace(vector, self).where(self.is_log, self.decoded(vector), self.scale)


def unpack(model: Model, vector: Numbers, coding: Coding) -> Model:
    """The model with the vector's values."""
    values, (leaves, structure) = coding.decoded(vector), jax.tree.flatten(model)
    for slot in slots(model):
        own = values[slot.entries].reshape(slot.shape)
        leaves[slot.leaf] = (
            own - own.mean() if own.size and slot.param and slot.param.centred else own
        )
    return jax.tree.unflatten(structure, leaves)

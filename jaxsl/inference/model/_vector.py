"""The constants as one vector: who each entry is, where it may go and what pulls on it."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import Numbers
from jaxsl._core.errors import InputError
from jaxsl._core.parameters import Param
from jaxsl._numerics.loops import is_traced, namespace, without_gradient
from jaxsl.closures._closure import Closure, Path
from jaxsl.inference.model._model import Coding
from jaxsl.inference.model._parts import Role

_WIDEST_FACTOR = 1e3
_ALIASES = {"d": "displacement", "alpha": "prandtl"}


class Key(NamedTuple):
    """Who an entry is. Names are made from keys, and never taken apart."""

    constant: str  # This is its slot's name.
    role: Role
    path: Path = ()
    owner: type | None = None
    item: str = ""  # In a slot of several entries, this is a sensor, a sector or a number.
    site: str = ""  # It is empty for one site, and for what all share.

    @property
    def local_name(self) -> str:
        return f"{self.constant}[{self.item}]" if self.item else self.constant

    @property
    def name(self) -> str:
        return f"{self.site}." * bool(self.site) + self.local_name

    @property
    def is_named(self) -> bool:
        """Whether users know it by its name."""
        return self.role not in (Role.SENSOR, Role.HIDDEN)


def resolve(name: str, keys: Sequence[Key]) -> list[int]:
    """The entries that a user's name stands for: "z0m" is that of every sector."""
    named = [(i, key) for i, key in enumerate(keys) if key.is_named]
    for wanted in (name, _ALIASES.get(name)):
        if found := [i for i, key in named if wanted in (key.name, key._replace(item="").name)]:
            return found
    known = ", ".join(key.name for _, key in named)
    raise InputError(f"there is no constant {name!r}; choose from {known}")


def log_ri_cr(closure: Closure) -> Array:
    return jnp.log(closure.ri_cr)


@functools.partial(jax.jit, static_argnums=0)
def _with_slope(function: Any, closure: Closure, vector: Array, coding: Coding) -> Any:
    def of(vector: Array) -> Array:
        values = zip(closure.constants, coding.decoded(vector), strict=True)
        return function(closure.replace(**dict(values)))

    return jax.value_and_grad(of)(vector)


class Derived(eqx.Module):
    """A function of the closure, under a Gaussian prior."""

    function: Callable[[Closure], Array] = eqx.field(static=True)
    closure: Closure  # It gives the form. The first entries of the vector give the values.
    mean: Any = 0.0
    precision: Any = 0.0

    def at(self, vector: Numbers, coding: Coding) -> tuple[Any, Any]:
        """Its value, and its gradient in the vector."""
        own = slice(len(self.closure.constants))
        value, slope = _with_slope(self.function, self.closure, vector[own], coding.taking(own))
        xp = namespace(value, slope)
        return xp.asarray(value), xp.pad(xp.asarray(slope), (0, len(vector) - len(slope)))


class Search(NamedTuple):
    """Where the vector may go and what pulls on it. A held entry has lower == upper."""

    coding: Coding
    lower: Any
    upper: Any
    prior_mean: Any
    prior_precision: Any
    derived: tuple[Derived, ...] = ()

    @property
    def free(self) -> Any:
        return self.lower < self.upper

    def inside(self, vector: Numbers) -> Any:
        """Which entries are neither held nor pressed to a bound."""
        return (self.lower < vector) & (vector < self.upper)

    def within(self, vector: Numbers) -> Numbers:
        """The vector inside the bounds. An entry within rounding of a bound is put on it."""
        xp = namespace(self.lower, self.upper, vector)
        margin = 16 * np.finfo(vector.dtype).eps * (1 + xp.abs(vector))
        vector = xp.where(vector < self.lower + margin, self.lower, vector)
        return xp.where(vector > self.upper - margin, self.upper, vector)

    def holding(self, held: Any, vector: Any) -> "Search":
        """The search with the entries marked `held` fixed at the vector's values."""
        xp = namespace(self, held, vector)
        lower, upper = xp.where(held, vector, self.lower), xp.where(held, vector, self.upper)
        return self._replace(lower=lower, upper=upper)

    def prior(self, vector: Numbers) -> tuple[Any, Any, Any]:
        """The priors' cost, its gradient and its Gauss-Newton matrix."""
        xp, gradient = namespace(self, vector), self.prior_precision * (vector - self.prior_mean)
        cost, matrix = 0.5 * gradient @ (vector - self.prior_mean), xp.diag(self.prior_precision)
        for own in self.derived:
            value, slope = own.at(vector, self.coding)
            cost = cost + 0.5 * own.precision * (value - own.mean) ** 2
            gradient = gradient + own.precision * (value - own.mean) * slope
            matrix = matrix + own.precision * xp.outer(slope, slope)
        return cost, gradient, matrix


class Entry(NamedTuple):
    """One element of the vector, in the vector's own coding. The bounds hold if it is free."""

    coding: Coding
    start: Any
    lower: Any
    upper: Any
    is_free: bool
    prior_mean: Any = 0.0
    prior_precision: Any = 0.0

    @classmethod
    def of(cls, value: Any, param: Param) -> "Entry":
        xp, scale = namespace(value, param), param.scale
        if scale is None:
            scale = param.prior[1] if param.prior else xp.maximum(abs(value), 1.0)
        coding = Coding(param.positive, without_gradient(scale))
        start, reach = (
            coding.encoded(value),
            xp.where(coding.is_log, np.log(_WIDEST_FACTOR), np.inf),
        )
        ends = map(coding.encoded, param.bounds) if param.bounds else (start - reach, start + reach)
        low, high = ends
        entry = cls(coding, start, low, high, param.free)
        entry = entry if param.prior is None else entry.with_prior(*param.prior)
        if param.within is None:
            return entry
        reach = param.within * entry.prior_precision**-0.5
        return entry._replace(lower=entry.prior_mean - reach, upper=entry.prior_mean + reach)

    def with_prior(self, value: Any, spread: Any) -> "Entry":
        mean = self.coding.encoded(value)
        precision = (self.coding.slope(mean) / spread) ** 2
        return self._replace(prior_mean=mean, prior_precision=precision)

    def bounded(self, low: Any, high: Any) -> "Entry":
        xp = namespace(self, low, high)
        lower = xp.maximum(self.lower, self.coding.encoded(low))
        upper = xp.minimum(self.upper, self.coding.encoded(high))
        return self._replace(start=xp.clip(self.start, lower, upper), lower=lower, upper=upper)


def restricted(
    entries: Mapping[Key, Entry], bounds: Mapping[str, Any], priors: Mapping[str, Any]
) -> dict[Key, Entry]:
    """The entries under a user's bounds (low, high) and priors (value, spread)."""
    table, keys = dict(entries), list(entries)

    def free_keys(name: str, option: str) -> list[Key]:
        found = [keys[i] for i in resolve(name, keys)]
        if not all(table[key].is_free for key in found):
            raise InputError(f"{name} has {option} but is not free; free it, or remove them")
        return found

    for name, (value, spread) in priors.items():
        for key in free_keys(name, "priors"):
            mean = table[key].coding.encoded(value)
            if not (is_traced(mean, spread) or (spread > 0 and math.isfinite(mean))):
                raise InputError(f"the prior of {name} needs a possible value and a spread > 0")
            table[key] = table[key].with_prior(value, spread)
    for name, (low, high) in bounds.items():
        for key in free_keys(name, "bounds"):
            table[key] = entry = table[key].bounded(low, high)
            if not (low < high and (is_traced(entry) or entry.lower < entry.upper)):
                raise InputError(f"the bounds ({low}, {high}) leave {name} no possible value")
    return table


def as_search(entries: Sequence[Entry]) -> tuple[Any, Search]:
    """The starting vector and the search."""
    xp = namespace(entries)
    each = jax.tree.map(lambda *column: xp.asarray(column), *entries)
    start, free = each.start.astype(float), np.array([entry.is_free for entry in entries])
    coding = Coding(each.coding.is_log, each.coding.scale.astype(float))
    priors = (xp.where(free, column, 0.0) for column in (each.prior_mean, each.prior_precision))
    return start, Search(coding, each.lower, each.upper, *priors).holding(~free, start)

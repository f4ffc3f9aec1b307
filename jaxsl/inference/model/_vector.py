"""The shared constants as one vector: their names, logarithms, bounds and priors."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._numerics.loops import is_traced, namespace
from jaxsl.closures._closure import follow, scalar_paths
from jaxsl.inference.model._flaws import BENDS, TERMS
from jaxsl.inference.model._model import Model

Q_UNIT = 1e-3  # Humidity offsets are searched in g/kg, so that all steps are of order one.
_WIDEST_FACTOR = 1e3


class Search(NamedTuple):
    """Where the vector may go and what pulls on it. A held entry has lower == upper."""

    is_log: Any
    lower: Any
    upper: Any
    prior_mean: Any
    prior_precision: Any  # This is a matrix.

    @property
    def free(self) -> Any:
        return self.lower < self.upper

    def within(self, vector: Any) -> Any:
        """The vector inside the bounds. An entry within rounding of a bound is put on it."""
        xp = namespace(self, vector)
        margin = 16 * np.finfo(vector.dtype).eps * (1 + xp.abs(vector))
        vector = xp.where(vector < self.lower + margin, self.lower, vector)
        return xp.where(vector > self.upper - margin, self.upper, vector)

    def holding(self, held: Any, vector: Any) -> "Search":
        """The search with the entries marked `held` fixed at the vector's values."""
        xp = namespace(self, held, vector)
        lower, upper = xp.where(held, vector, self.lower), xp.where(held, vector, self.upper)
        return self._replace(lower=lower, upper=upper)


def constant_paths(model: Model) -> dict[str, tuple[str, ...]]:
    """The attribute path of every named scalar of the closure, the surface and the sublayer."""
    paths = {name: ("closure", *path) for name, path in model.closure._paths().items()}
    for part in ("roughness", "sublayer", "z0h"):
        if isinstance(getattr(model, part), eqx.Module):
            found = scalar_paths(getattr(model, part), (part,))
            paths |= {f"{n}_{part}" if n in (*paths, "d") else n: p for n, p in found.items()}
        elif part == "z0h":
            paths |= {name: (name,) for name in ("z0h", "z0q") if getattr(model, name) is not None}
    # A closure's own constant may be called d, as Holtslag and De Bruin's is.
    return paths | {"displacement": ("d",)}


def _leaf_paths(model: Model) -> list[tuple[str, ...]]:
    vectors = ["roughness", "theta_offsets", "q_offsets", "gains"]
    vectors += ["theta_surface_offsets", "q_surface_offsets"]
    plain = [(name,) for name in vectors if not isinstance(getattr(model, name), eqx.Module | None)]
    flaws = [("flaws", name) for name in ("flux_gains", "rose", *TERMS, *BENDS)]
    return [*constant_paths(model).values(), *plain, *flaws * (model.flaws is not None)]


def entry_paths(model: Model) -> list[tuple[str, ...]]:
    """For each entry of the vector, the attribute path of the leaf that it belongs to."""
    return [path for path in _leaf_paths(model) for _ in range(np.size(follow(model, path)))]


def decoded(vector: Any, is_log: Any) -> Any:
    """The entries' values, without logarithms."""
    xp = namespace(vector, is_log)
    return xp.where(is_log, xp.exp(xp.where(is_log, xp.minimum(vector, 700.0), 0.0)), vector)


def encoded(values: Any, is_log: Any) -> Any:
    """The inverse of `decoded`; -inf for a value that has no logarithm."""
    xp = namespace(values, is_log)
    logs = xp.where(values > 0, xp.log(xp.where(values > 0, values, 1.0)), -np.inf)
    return xp.where(is_log, logs, values)


def unpack(model: Model, vector: Any, is_log: Any) -> Model:
    """The model with the vector's values."""
    values, paths, leaves, start = decoded(vector, is_log), _leaf_paths(model), [], 0
    for path in paths:
        shape = np.shape(follow(model, path))
        leaf = values[start : start + math.prod(shape)].reshape(shape)
        if path[0] in ("theta_offsets", "q_offsets") and leaf.size:
            leaf = leaf - leaf.mean()  # A common offset is part of each record's level.
        elif model.flaws is not None and path == ("flaws", "rose"):
            leaf = leaf - leaf @ model.flaws.rose_share  # A common factor is part of z0m.
        leaves.append(leaf * Q_UNIT if path[0] in ("q_offsets", "q_surface_offsets") else leaf)
        start += math.prod(shape)
    return eqx.tree_at(lambda tree: [follow(tree, path) for path in paths], model, leaves)


def prior_cost(vector: Any, search: Search) -> tuple[Any, Any]:
    """The prior's cost and gradient."""
    pull = search.prior_precision @ (vector - search.prior_mean)
    return 0.5 * pull @ (vector - search.prior_mean), pull


class Entry(NamedTuple):
    """One element of the vector. All but `is_log` are logarithms where that is set."""

    is_log: Any
    start: Any
    lower: Any
    upper: Any
    prior_mean: Any = 0.0
    prior_precision: Any = 0.0
    is_free: bool = False

    @classmethod
    def held(cls, value: Any, is_log: Any) -> "Entry":
        start = encoded(value, is_log)
        return cls(is_log, start, start, start)

    def released(self, low: Any = None, high: Any = None) -> "Entry":
        """The entry free to move, by default within a wide factor of its start."""
        reach = namespace(self).where(self.is_log, math.log(_WIDEST_FACTOR), math.inf)
        lower = self.start - reach if low is None else encoded(low, self.is_log)
        upper = self.start + reach if high is None else encoded(high, self.is_log)
        return self._replace(lower=lower, upper=upper, is_free=True)

    def with_prior(self, mean: Any, spread: Any) -> "Entry":
        return self._replace(prior_mean=mean, prior_precision=spread**-2.0)


def nuisance_entry(
    spread: Any, is_log: bool = False, low: float = -math.inf, high: float = math.inf
) -> Entry:
    """An entry that starts at no effect and is free under a prior; held if the spread is 0."""
    if not is_traced(spread) and spread == 0:
        return Entry(is_log, 0.0, 0.0, 0.0)
    return Entry(is_log, 0.0, low, high, is_free=True).with_prior(0.0, spread)


def resolve(name: str, names: Iterable[str]) -> list[str]:
    """The entries that a user's name stands for: "z0m" is that of every sector."""
    names = [each for each in names if ":" not in each]
    if name not in names:
        name = {"d": "displacement", "alpha": "prandtl"}.get(name, name)
    if found := [each for each in names if each == name or each.startswith(f"{name}[")]:
        return found
    raise InputError(f"there is no constant {name!r}; choose from {', '.join(names)}")


def restricted(
    entries: Mapping[str, Entry],
    bounds: Mapping[str, tuple[float, float]],
    priors: Mapping[str, tuple[float, float]],
) -> dict[str, Entry]:
    """The entries under a user's bounds (low, high) and priors (value, spread)."""
    table, xp = dict(entries), namespace(entries)

    def free_entries(name: str, option: str) -> list[tuple[str, Entry]]:
        found = [(each, table[each]) for each in resolve(name, table)]
        if not all(entry.is_free for _, entry in found):
            raise InputError(f"{name} has {option} but is not free; free it, or remove them")
        return found

    for name, (value, spread) in priors.items():
        for each, entry in free_entries(name, "priors"):
            mean = encoded(value, entry.is_log)
            if not (spread > 0 and (is_traced(mean) or math.isfinite(mean))):
                raise InputError(f"the prior of {name} needs a possible value and a spread > 0")
            relative = spread / xp.where(entry.is_log, value, 1.0)
            table[each] = entry.with_prior(mean, relative)
    for name, (low, high) in bounds.items():
        for each, entry in free_entries(name, "bounds"):
            lower = xp.maximum(entry.lower, encoded(low, entry.is_log))
            upper = xp.minimum(entry.upper, encoded(high, entry.is_log))
            if not (low < high and (is_traced(lower, upper) or lower < upper)):
                raise InputError(f"the bounds ({low}, {high}) leave {name} no possible value")
            start = xp.clip(entry.start, lower, upper)
            table[each] = entry._replace(start=start, lower=lower, upper=upper)
    return table


def as_search(entries: Mapping[str, Entry]) -> tuple[Any, Search]:
    """The starting vector and the search."""
    xp = namespace(entries)
    is_log, *numbers = (
        xp.asarray(column) for column in list(zip(*entries.values(), strict=True))[:6]
    )
    start, lower, upper, mean, precision = (column.astype(float) for column in numbers)
    return start, Search(is_log, lower, upper, mean, xp.diag(precision))

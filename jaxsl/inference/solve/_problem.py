"""A least-squares problem over one or more towers, and the state of its solution."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax

from jaxsl._core.arrays import Numbers
from jaxsl._numerics.loops import is_traced, namespace
from jaxsl.inference._options import Progress
from jaxsl.inference.model._model import Model, unpack
from jaxsl.inference.model._parts import Role
from jaxsl.inference.model._records import Records
from jaxsl.inference.model._vector import Key, Search
from jaxsl.inference.solve._forms import NO_FORMS, Forms


class Tower(eqx.Module):
    """One site's share of a problem."""

    model: Model  # It gives the form; the vector gives the values.
    records: Records
    guess: Any  # These are the records' unknowns under neutral profiles.
    sizes: Any  # The error sizes in use, as a (constant, share) for each kind.
    assumed_sizes: Any
    min_ustar: Any  # The least ustar measured, which is where any screen has cut the data.
    positions: tuple[int, ...] = eqx.field(static=True)  # Where its entries are in the vector.
    estimated: tuple[bool, ...] = eqx.field(static=True)  # These kinds' sizes follow the residuals.
    is_plain: bool = eqx.field(static=True)  # It has no nuisance terms and no correction of bias.

    @property
    def index(self) -> np.ndarray:
        return np.array(self.positions)

    def taking(self, index: Any) -> "Tower":
        records, guess = jax.tree.map(lambda leaf: leaf[..., index], (self.records, self.guess))
        return dataclasses.replace(self, records=records, guess=guess)

    def with_records(self, **arrays: Any) -> "Tower":
        return dataclasses.replace(self, records=dataclasses.replace(self.records, **arrays))


class Problem(eqx.Module):
    """The towers, and the vector of constants that they share or own."""

    towers: tuple[Tower, ...]
    start: Any
    search: Search
    tail: Any  # This is 1/(degrees of freedom) of Student's t, at the present stage.
    final_tail: float = eqx.field(static=True)
    keys: tuple[Key, ...] = eqx.field(static=True)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    mesh: jax.sharding.Mesh | None = eqx.field(static=True, default=None)
    progress: Progress | None = eqx.field(static=True, default=None)
    forms: Forms = eqx.field(static=True, default=NO_FORMS)  # They share one compiled program.
    further_starts: bool = eqx.field(static=True, default=True)  # Costly records take them.

    @property
    def count(self) -> int:
        """How many records there are."""
        return sum(len(tower.guess[0]) for tower in self.towers)

    @property
    def is_plain(self) -> bool:
        """Whether no tower has nuisance terms."""
        return all(tower.is_plain for tower in self.towers)

    @property
    def is_large(self) -> bool:
        """Whether passes over the records cost enough to be spared."""
        return self.count > 2**14 and not self.is_plain

    @property
    def is_shared(self) -> np.ndarray:
        """Which entries are the closure's."""
        return np.array([key.role is Role.CLOSURE for key in self.keys])

    def entries(self, number: int | None = None, **like: Any) -> list[int]:
        """The entries of one tower, or of all, whose keys have these fields."""
        among = range(len(self.keys)) if number is None else self.towers[number].positions
        return [i for i in among if all(getattr(self.keys[i], k) == v for k, v in like.items())]

    def tell(self, message: str) -> None:
        if self.progress is not None and not is_traced(self):
            self.progress(message)

    def replace(self, **fields: Any) -> "Problem":
        return dataclasses.replace(self, **fields)

    def reweighted(self, weight: Any) -> "Problem":
        """The same problem with the records of all towers, in order, counted `weight` times."""
        ends = np.cumsum([len(tower.guess[0]) for tower in self.towers])[:-1]
        parts = zip(self.towers, np.split(1.0 * weight, ends), strict=True)
        towers = tuple(tower.with_records(weight=own) for tower, own in parts)
        return self.replace(towers=towers, optimizer=None)

    def subset(self, point: "Point", kept: np.ndarray) -> tuple["Problem", "Point"]:
        """The problem and the point with only the records kept, and at least one of each tower."""
        ends = np.cumsum([len(tower.guess[0]) for tower in self.towers])[:-1]
        return self.taking(
            point, [np.flatnonzero(own) if own.any() else [0] for own in np.split(kept, ends)]
        )

    def taking(self, point: "Point", indices: list[Any]) -> tuple["Problem", "Point"]:
        """The problem and the point with the records at these positions in each tower."""
        towers, records = [], []
        for tower, each, index in zip(self.towers, point.records, indices, strict=True):
            towers.append(tower.taking(index))
            records.append(jax.tree.map(lambda leaf, index=index: leaf[..., index], each))
        return self.replace(towers=tuple(towers)), point._replace(records=tuple(records))

    def model_at(self, vector: Numbers, number: int = 0) -> Model:
        """One tower's model with the vector's values."""
        tower = self.towers[number]
        return unpack(tower.model, vector[tower.index], self.search.coding.taking(tower.index))


class PerRecord(NamedTuple):
    """One tower's records at their best unknowns. The last axis counts records."""

    unknowns: Any
    covariance: Numbers  # That of the unknowns, at fixed constants.
    converged: Numbers
    cost: Any
    misfits: Numbers
    leverage: Any
    score: Any  # The gradient of `cost` in the tower's entries.
    information: Any  # The record's share of the diagonal of the curvature.

    def without_slopes(self, entries: int) -> "PerRecord":
        """With zeros for the last two fields, which else take most of the memory."""
        zero = np.zeros((), self.cost.dtype)
        zeros = namespace(self).broadcast_to(zero, (entries, len(self.cost)))
        return self._replace(score=zeros, information=zeros)


class Point(NamedTuple):
    """The cost at a vector, with its gradient and Gauss-Newton matrix, priors included."""

    vector: Any
    cost: Any
    gradient: Any
    curvature: Any
    prior: Any  # This is the priors' part of the curvature.
    records: tuple[PerRecord, ...]
    remaining: Any  # The fall in cost that a Newton step still promises.
    steps: Any

    @classmethod
    def unsolved(cls, problem: Problem, vector: Any) -> "Point":
        """A point whose records are still at their first guess."""
        xp, size = namespace(problem, vector), len(vector)

        def blank(*shape: int) -> Any:
            return xp.broadcast_to(xp.asarray(np.nan, vector.dtype), shape)

        def of(tower: Tower) -> PerRecord:
            (own, count), rows = tower.guess.shape, blank(*tower.records.observed.shape)
            slopes, converged = blank(len(tower.index), count), xp.zeros(count, bool)
            solved = tower.guess, blank(own, own, count), converged, blank(count), rows
            return PerRecord(*solved, rows, slopes, slopes)

        sums = blank(), blank(size), blank(size, size), blank(size, size)
        return cls(vector, *sums, tuple(map(of, problem.towers)), blank(), np.int32(0))

    @property
    def unknowns(self) -> tuple[Any, ...]:
        return tuple(own.unknowns for own in self.records)

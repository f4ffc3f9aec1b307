"""A fitted problem again, with the free form in place of one side of its closure, or of both."""

import dataclasses
from collections.abc import Collection

import jax
import numpy as np

from jaxsl._core.arrays import Numbers
from jaxsl.closures._closure import Closure, follow
from jaxsl.inference.model._model import slots
from jaxsl.inference.model._parts import Role
from jaxsl.inference.model._vector import Entry, Key, as_search
from jaxsl.inference.solve._forms import FREE_SIDES, NESTED
from jaxsl.inference.solve._problem import Point, Problem
from jaxsl.inference.solve._stages import Minimum


def side_of(key: Key) -> str:
    """The side that an entry belongs to; empty for kappa, the Prandtl number and a site's own."""
    return key.path[1] if key.path[0] == "closure" and key.path[1] in FREE_SIDES else ""


def with_free_sides(minimum: Minimum, freed: Collection[str]) -> Minimum:
    """The problem whose `freed` sides are the free form, under its priors and hidden from users.

    Every other entry keeps its key, value, bounds and prior. The point is not yet solved.
    """
    (problem, point, held), old = minimum, minimum.problem.towers[0].model
    sides = [
        free if name in freed or type(own := getattr(old.closure, name)) is NESTED[name] else own
        for name, free in FREE_SIDES.items()
    ]
    closure = Closure(*sides, kappa=old.closure.kappa, prandtl=old.closure.prandtl)
    closure = jax.tree.map(lambda leaf: np.asarray(leaf, float), closure)
    kept = {key.path: i for i, key in enumerate(problem.keys) if side_of(key) not in freed}
    model, keys, sources, fresh = dataclasses.replace(old, closure=closure), [], [], list[Entry]()
    for slot in (slot for slot in slots(model) if slot.role is Role.CLOSURE):
        key = Key(slot.name, Role.HIDDEN, slot.path, slot.owner)
        sources.append(kept.get(slot.path, len(problem.keys) + len(fresh)))
        keys.append(problem.keys[sources[-1]] if slot.path in kept else key)
        if slot.path not in kept and slot.param:
            entry = Entry.of(follow(model, slot.path), slot.param)
            fresh.append(entry._replace(is_free=side_of(key) in freed))
    first = len(old.closure.constants)
    index, (start, search) = [*sources, *range(first, len(problem.keys))], as_search(fresh)

    def chosen(before: Numbers, added: Numbers) -> np.ndarray:
        return np.hstack([before, added])[index]

    search = jax.tree.map(chosen, problem.search._replace(derived=()), search)
    if "stable" not in freed:
        derived = (dataclasses.replace(x, closure=closure) for x in problem.search.derived)
        search = search._replace(derived=tuple(derived))
    towers = tuple(
        dataclasses.replace(
            tower,
            model=dataclasses.replace(tower.model, closure=closure),
            positions=(
                *range(len(keys)),
                *(i + len(keys) - first for i in tower.positions[first:]),
            ),
        )
        for tower in problem.towers
    )
    other = problem.replace(
        towers=towers,
        start=chosen(problem.start, start),
        search=search,
        keys=(*keys, *problem.keys[first:]),
        optimizer=None,
    )
    point = starting_from(other, chosen(point.vector, start), point)
    return Minimum(other, point, chosen(held, np.zeros(len(start), held.dtype)))


def starting_from(problem: Problem, vector: np.ndarray, point: Point) -> Point:
    """An unsolved point, whose records start where they are at a point of a similar problem."""
    blank = Point.unsolved(problem, vector)
    pairs = zip(blank.records, point.records, strict=True)
    records = (new._replace(unknowns=old.unknowns, misfits=old.misfits) for new, old in pairs)
    return blank._replace(records=tuple(records))


def moved_to(minimum: Minimum, other: Minimum) -> Minimum:
    """The first problem, unsolved, with the other's error sizes and values of what both fit."""
    problem, values = (
        minimum.problem,
        dict(zip(other.problem.keys, other.point.vector, strict=True)),
    )
    pairs = zip(problem.towers, other.problem.towers, strict=True)
    towers = (dataclasses.replace(own, records=new.records, sizes=new.sizes) for own, new in pairs)
    problem = problem.replace(towers=tuple(towers))
    vector = np.array(list(map(values.get, problem.keys, minimum.point.vector)))
    vector = np.where(problem.search.free, vector, minimum.point.vector)
    return Minimum(problem, starting_from(problem, vector, other.point), minimum.held)

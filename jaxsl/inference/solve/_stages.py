"""The stages from a problem to its minimum. They run on the host, or traced under `jit`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._numerics.loops import is_traced, namespace
from jaxsl.inference.model._model import BUOYANCY, USTAR
from jaxsl.inference.solve._descent import minimise, rough_tolerance
from jaxsl.inference.solve._error_sizes import estimate_errors
from jaxsl.inference.solve._objective import COLD_STEPS, evaluate
from jaxsl.inference.solve._problem import Point, Problem, Tower
from jaxsl.inference.solve._restarts import restart_records
from jaxsl.inference.solve._setup import pooled
from jaxsl.inference.solve._unknowns import COLD
from jaxsl.observations._errors import tail_weight
from jaxsl.physics.constants import GRAVITY

NEAR_NEUTRAL = 0.02
TOO_FEW_RECORDS, NO_INFORMATION = 1, 2  # These are the reasons to hold a constant.
_FEWEST_ON_A_SIDE = 3
_PILOT_RECORDS = 4096


class Minimum(NamedTuple):
    """A problem and its best point. `held` has, for each entry, 0 or a reason to have held it."""

    problem: Problem
    point: Point
    held: Any


def fitted_zeta(problem: Problem, point: Point, number: int = 0) -> Any:
    """zeta at the highest anemometer of each of one tower's records."""
    records, unknowns = problem.towers[number].records, point.unknowns[number]
    model = problem.model_at(point.vector, number)
    inv_length = (
        model.closure.kappa * GRAVITY / records.theta * unknowns[BUOYANCY] / unknowns[USTAR]
    )
    return (records.z_wind.max(axis=0) - model.d) * inv_length


def _unidentifiable(problem: Problem, point: Point) -> Any:
    """For each entry, why the data say nothing of it; 0 where they do."""
    xp, free, closure = (
        namespace(problem, point),
        problem.search.free,
        problem.towers[0].model.closure,
    )
    zeta = xp.concatenate(
        [
            fitted_zeta(problem, point, i) * (own.records.weight > 0)
            for i, own in enumerate(problem.towers)
        ]
    )
    counts = {"unstable": (zeta < -NEAR_NEUTRAL).sum(), "stable": (zeta > NEAR_NEUTRAL).sum()}
    sides = {name: path[0] for name, path in closure._paths().items() if closure.stable is not None}
    scarce = [counts.get(sides.get(name, ""), np.inf) < _FEWEST_ON_A_SIDE for name in problem.names]
    reasons = TOO_FEW_RECORDS * (
        xp.asarray(scarce) & free & (xp.diag(problem.search.prior_precision) == 0)
    )

    # Profiles alone hold nothing of these two, whatever the nuisance terms' own laws suggest.
    if not any(len(tower.records.z_flux) for tower in problem.towers):
        scales = np.isin(problem.names, ("kappa", "prandtl"))
        reasons = reasons + NO_INFORMATION * (
            scales & free & (xp.diag(problem.search.prior_precision) == 0)
        )

    # Each constant must add information to those before it; the least certain come last.
    def rank(index: int) -> tuple[bool, bool]:
        name = problem.names[index].partition("[")[0].rpartition(".")[2]
        return name in ("displacement", "kappa", "prandtl"), not name.startswith("z0")

    matrix = point.curvature
    for i in sorted((i for i, name in enumerate(problem.names) if ":" not in name), key=rank):
        is_open = free[i] & (reasons[i] == 0)
        told = (
            matrix[i, i] >= 1e-6 + (1e-8 + 30 * np.finfo(matrix.dtype).eps) * point.curvature[i, i]
        )
        reasons = reasons + NO_INFORMATION * (is_open & ~told) * (np.arange(len(free)) == i)
        matrix = matrix - xp.outer(matrix[i], matrix[i]) / xp.where(
            is_open & told, matrix[i, i], np.inf
        )
    return reasons


def pilot_records(problem: Problem) -> list[np.ndarray]:
    """The positions in each tower of a few thousand records.

    They are picked in steps of the golden ratio, which cannot fall in with the daily cycle.
    """
    counts, golden = [len(tower.guess[0]) for tower in problem.towers], (np.sqrt(5) - 1) / 2
    share = _PILOT_RECORDS / problem.count
    return [np.flatnonzero(np.arange(n) * golden % 1 < max(share, 1024 / n)) for n in counts]


def _after_pilot(problem: Problem) -> tuple[Problem, Any]:
    """The error sizes and the vector of a fit to a few of the records, to start the rest from."""
    towers = tuple(map(Tower.taking, problem.towers, pilot_records(problem)))
    pilot = rough_minimum(problem.replace(towers=towers), problem.start)
    pilot_problem, point = estimate_errors(pilot.problem, pilot.point)
    sized = []
    for tower, found in zip(problem.towers, pilot_problem.towers, strict=True):
        sizes = tower.records.error_sizes(found.sizes, tower.records.observed)
        tower = tower.with_records(precision=(tower.records.precision > 0) / sizes)
        sized.append(dataclasses.replace(tower, sizes=found.sizes))
    return problem.replace(towers=tuple(sized)), point.vector


def rough_minimum(problem: Problem, vector: Any = None) -> Minimum:
    """Hold the constants that the data cannot tell, and fit the others roughly from `vector`.

    The loss is heavy-tailed here, since under least squares one dead sensor would make all the
    others look bad too.
    """
    problem.tell("compiling")
    tail = problem.tail
    if vector is None and problem.is_large:
        problem, vector = _after_pilot(problem)
    robust = problem.replace(tail=max(tail, tail_weight("student_t")))
    guesses = [tower.guess for tower in problem.towers]
    vector = problem.start if vector is None else vector
    point = evaluate(robust, vector, guesses, softness=COLD, steps=COLD_STEPS)
    if not (is_traced(point) or np.isfinite(point.cost)):
        raise InputError("the closure gives no finite profile at its starting constants; check phi")
    held = _unidentifiable(robust, point)
    robust = robust.replace(search=problem.search.holding(held > 0, problem.start))
    point = minimise(robust, point, rough_tolerance(robust))
    return Minimum(robust.replace(tail=tail), restart_records(robust, point), held)


def refined(rough: Minimum) -> Minimum:
    """Estimate the error sizes, and then find the minimum closely."""
    problem, point, held = rough
    if problem.tail < tail_weight("student_t"):
        point = minimise(problem, point, rough_tolerance(problem))
    problem, point = estimate_errors(problem, point)
    point = restart_records(problem, point)
    return Minimum(problem, minimise(problem, point), held)


def pooled_minimum(alone: Mapping[str, Minimum]) -> Minimum:
    """The minimum for sites that share a closure, from where each has its own."""
    problems = {name: own.problem.replace(start=own.point.vector) for name, own in alone.items()}
    shared = len(next(iter(problems.values())).towers[0].model.closure.constants)
    # A constant is free if any site can tell it, and starts from the mean of those that can.
    free = np.array([own.search.free[:shared] for own in problems.values()])
    starts = np.array([own.start[:shared] for own in problems.values()])
    mean = np.where(
        free.any(axis=0), (free * starts).sum(0) / np.maximum(free.sum(0), 1), starts[0]
    )
    problem = pooled(problems)
    lower, upper = (
        np.hstack([bound([side[:shared] for side in sides], axis=0), joint[shared:]])
        for bound, sides, joint in (
            (np.min, [own.search.lower for own in problems.values()], problem.search.lower),
            (np.max, [own.search.upper for own in problems.values()], problem.search.upper),
        )
    )
    first = next(iter(alone.values()))
    vector = np.hstack([mean, problem.start[shared:]])
    start = np.hstack([first.problem.start[:shared], problem.start[shared:]])
    problem = problem.replace(start=start, search=problem.search._replace(lower=lower, upper=upper))
    held = np.hstack(
        [first.held[:shared] * ~free.any(axis=0), *(own.held[shared:] for own in alone.values())]
    )
    point = evaluate(
        problem, vector, [own.point.unknowns[0] for own in alone.values()], steps=COLD_STEPS
    )
    point = minimise(problem, point, rough_tolerance(problem), "pooling the sites")
    return refined(Minimum(problem, point, held))

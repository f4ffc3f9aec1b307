"""The stages from a problem to its minimum. They run on the host, or traced under `jit`.

    START -> ROUGH -> OWN_LOSS -> SIZES -> FINAL -> DONE
                   (if lighter)  (repeats)

Each stage is one turn of one loop around one descent, so a traced fit compiles its kernel once for
the descent and once for the fresh starts, which come after ROUGH and before FINAL.
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxsl._core.arrays import Numbers
from jaxsl._core.errors import InputError
from jaxsl._numerics.loops import changed_if, is_traced, namespace, while_loop
from jaxsl.inference.model._parts import Role
from jaxsl.inference.model._record import BUOYANCY, USTAR
from jaxsl.inference.solve._descent import (
    TIGHT,
    descend,
    optimizer_of,
    rough_tolerance,
    set_out,
)
from jaxsl.inference.solve._error_sizes import revised
from jaxsl.inference.solve._problem import Point, Problem, Tower
from jaxsl.inference.solve._restarts import restart_records
from jaxsl.observations._errors import tail_weight
from jaxsl.observations._profiles import FLUXES
from jaxsl.physics.constants import GRAVITY

NEAR_NEUTRAL = 0.02
TOO_FEW_RECORDS, NO_INFORMATION = 1, 2  # These are the reasons to hold a constant.
_FEWEST_ON_A_SIDE = 3
_PILOT_RECORDS = 4096
_MOST_ROUNDS = 8
_SETTLED, _SETTLED_IF_PLAIN = 0.01, 0.03  # The error sizes have settled at such a relative change.


class Stage(enum.IntEnum):
    START = 0  # Solve the records, and hold the constants that the data cannot tell.
    ROUGH = 1  # The loss is heavy-tailed, or one dead sensor would make all the others look bad.
    OWN_LOSS = 2
    SIZES = 3  # Revise the error sizes, and fit again.
    FINAL = 4
    DONE = 5


class Minimum(NamedTuple):
    """A problem and its best point. `held` has, for each entry, 0 or a reason to have held it."""

    problem: Problem
    point: Point
    held: Numbers

    def portable(self) -> "Minimum":
        """Without the devices and the callbacks that found it."""
        return self._replace(problem=self.problem.replace(progress=None, mesh=None, optimizer=None))


def fitted_inv_length(problem: Problem, point: Point, number: int) -> Any:
    """1/L of each of one tower's records."""
    theta, unknowns = problem.towers[number].records.theta, point.unknowns[number]
    kappa = problem.model_at(point.vector, number).closure.kappa
    return kappa * GRAVITY / theta * unknowns[BUOYANCY] / unknowns[USTAR]


def fitted_zeta(problem: Problem, point: Point) -> Any:
    """zeta at the highest anemometer, for the records of all towers in order."""
    return namespace(problem, point).hstack(
        [
            (tower.records.z_wind.max(axis=0) - problem.model_at(point.vector, i).d)
            * fitted_inv_length(problem, point, i)
            for i, tower in enumerate(problem.towers)
        ]
    )


def _unidentifiable(problem: Problem, point: Point) -> Any:
    """For each entry, why the data say nothing of it; 0 where they do."""
    xp, keys, free = namespace(problem, point), problem.keys, problem.search.free
    is_flat = free & (problem.search.prior_precision == 0)
    zeta = fitted_zeta(problem, point) * xp.hstack([x.records.weight > 0 for x in problem.towers])
    counts = {"unstable": (zeta < -NEAR_NEUTRAL).sum(), "stable": (zeta > NEAR_NEUTRAL).sum()}
    has_two_sides = problem.towers[0].model.closure.stable is not None
    sides = [key.path[1] if key.role is Role.CLOSURE and has_two_sides else "" for key in keys]
    is_scarce = xp.asarray([counts.get(side, np.inf) < _FEWEST_ON_A_SIDE for side in sides])
    reasons = TOO_FEW_RECORDS * (is_scarce & is_flat)

    # Profiles alone hold nothing of these two, whatever the nuisance terms' own laws suggest.
    is_scale = np.array(
        [key.path in (("closure", "kappa"), ("closure", "prandtl")) for key in keys]
    )
    if not any(np.isin(tower.records.variables, FLUXES).any() for tower in problem.towers):
        reasons = reasons + NO_INFORMATION * (is_scale & is_flat)

    # Each constant must add information to those before it; the least certain come last.
    def rank(i: int) -> tuple[bool, bool, bool]:
        is_length = keys[i].path in (("roughness",), ("z0h",), ("z0q",))
        return keys[i].role is Role.OWN, bool(is_scale[i]) or keys[i].path == ("d",), not is_length

    order = np.array(sorted((i for i, key in enumerate(keys) if key.is_named), key=rank))
    least = 1e-6 + (1e-8 + 30 * np.finfo(point.vector.dtype).eps) * xp.diag(point.curvature)

    def eliminate(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        count, matrix, reasons = state
        i = xp.asarray(order)[count]
        is_open, is_told = free[i] & (reasons[i] == 0), matrix[i, i] >= least[i]
        reasons = reasons + NO_INFORMATION * (is_open & ~is_told) * (np.arange(len(keys)) == i)
        pivot = xp.where(is_open & is_told, matrix[i, i], np.inf)
        return count + 1, matrix - xp.outer(matrix[i], matrix[i]) / pivot, reasons

    start = np.int32(0), point.curvature, reasons
    return while_loop(lambda state: state[0] < len(order), eliminate, start)[2].astype(np.int32)


def pilot_records(problem: Problem, count: int = _PILOT_RECORDS) -> list[np.ndarray]:
    """The positions in each tower of a few thousand records.

    They are picked in steps of the golden ratio, which cannot fall in with the daily cycle.
    """
    counts, golden = [len(tower.guess[0]) for tower in problem.towers], (np.sqrt(5) - 1) / 2
    share = count / problem.count
    return [np.flatnonzero(np.arange(n) * golden % 1 < max(share, 1024 / n)) for n in counts]


def _after_pilot(problem: Problem) -> tuple[Problem, Any]:
    """The error sizes and the vector of a fit to a few of the records, to start the rest from."""
    towers = tuple(map(Tower.taking, problem.towers, pilot_records(problem)))
    pilot = begin(problem.replace(towers=towers, optimizer=None), problem.start)
    pilot_problem, point, _ = pilot.until(Stage.FINAL).minimum
    sized = []
    for tower, found in zip(problem.towers, pilot_problem.towers, strict=True):
        sizes = tower.records.error_sizes(found.sizes, tower.records.observed)
        tower = tower.with_records(precision=(tower.records.precision > 0) / sizes)
        sized.append(dataclasses.replace(tower, sizes=found.sizes))
    return problem.replace(towers=tuple(sized)), point.vector


class Course(NamedTuple):
    """A fit on its way through the stages."""

    minimum: Minimum
    stage: Any  # This is the next to run.
    rounds: Any  # The error sizes have been revised so many times.
    optimizer_state: PyTree

    def until(self, stage: Stage) -> "Course":
        """The fit just before a later stage. Stopping on the way changes nothing of the end."""
        return while_loop(lambda course: course.stage < stage, _one_stage, self)


def begin(problem: Problem, vector: Any = None) -> Course:
    """A fit from a vector: by default the problem's start, or for many records a pilot's end."""
    problem.tell("compiling")
    if vector is None and problem.is_large:
        problem, vector = _after_pilot(problem)
    point = Point.unsolved(problem, problem.start if vector is None else vector)
    return resumed(Minimum(problem, point, np.zeros(len(problem.keys), np.int32)), Stage.START)


def resumed(minimum: Minimum, stage: Stage) -> Course:
    """A fit that goes on from a point."""
    state = optimizer_of(minimum.problem).init(minimum.point.vector)
    return Course(minimum, np.int32(stage), np.int32(0), state)


def _holding_the_unidentifiable(minimum: Minimum) -> Minimum:
    problem, point, _ = minimum
    if not (is_traced(point) or np.isfinite(point.cost)):
        raise InputError("the closure gives no finite profile at its starting constants; check phi")
    held = _unidentifiable(problem, point)
    return Minimum(
        problem.replace(search=problem.search.holding(held > 0, problem.start)), point, held
    )


def _one_stage(course: Course) -> Course:
    (problem, point, held), stage = course.minimum, course.stage
    xp, own_tail, dtype = namespace(course), problem.final_tail, point.vector.dtype
    rough_tail = max(own_tail, tail_weight("student_t"))
    problem = problem.replace(
        tail=xp.where(stage <= Stage.ROUGH, rough_tail, own_tail).astype(dtype)
    )
    has_sizes = not problem.is_plain or any(any(tower.estimated) for tower in problem.towers)
    change = xp.zeros((), dtype)
    if has_sizes:
        is_due = stage == Stage.SIZES
        problem, change = changed_if(is_due, lambda x: revised(x[0], point), (problem, change))

    tolerances = [np.inf, *[rough_tolerance(problem)] * 3, TIGHT]
    descent = set_out(problem, point, xp.asarray(tolerances, dtype)[stage], course.optimizer_state)
    label = "estimating error sizes" if xp is np and stage == Stage.SIZES else "fitting"
    descent = descend([problem], [descent], label, stage == Stage.START)[0]
    found = Minimum(problem, descent.best, held)
    problem, point, held = changed_if(stage == Stage.START, _holding_the_unidentifiable, found)

    after_loss = Stage.SIZES if has_sizes else Stage.FINAL
    after_rough = Stage.OWN_LOSS if own_tail < rough_tail else after_loss
    following = xp.asarray(
        [Stage.ROUGH, after_rough, after_loss, Stage.FINAL, Stage.DONE], np.int32
    )
    rounds = course.rounds + (stage == Stage.SIZES)
    repeats = (change >= (_SETTLED_IF_PLAIN if problem.is_plain else _SETTLED)) & (
        rounds < _MOST_ROUNDS
    )
    following = xp.where(repeats, stage, following[stage])
    restarts = (stage == Stage.ROUGH) | (following == Stage.FINAL)
    point = changed_if(restarts, functools.partial(restart_records, problem), point)
    found = Minimum(problem.replace(tail=xp.asarray(own_tail, dtype)), point, held)
    return Course(found, following, rounds, descent.optimizer_state)


def minimum_of(problem: Problem) -> Minimum:
    return begin(problem).until(Stage.DONE).minimum

"""The loop in which an optax transformation drives the shared constants."""

import functools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from jaxsl._core.arrays import Values
from jaxsl._numerics.loops import changed_if, is_traced, namespace, select, while_loop
from jaxsl.inference.solve._objective import (
    COLD_STEPS,
    WARM_STEPS,
    Trial,
    differentiable_cost,
    evaluate_batch,
)
from jaxsl.inference.solve._optimisers import gauss_newton, newton_step, whitened
from jaxsl.inference.solve._problem import Point, Problem
from jaxsl.inference.solve._unknowns import COLD

# These bound the fall in cost still promised. A fall of 0.5 is a move of one standard error.
ROUGH, LOOSE, TIGHT = 1e-1, 1e-2, 1e-7
# Gauss-Newton steps are few and costly. A user's optimiser may need many short ones.
_MOST_STEPS, _MOST_OWN_STEPS = 300, 20_000
# A leg ends after so many steps, which is sooner where passes over the records are slow.
_LEG, _LEG_OF_MANY_RECORDS, _MANY_RECORDS = 100, 25, 10_000
_SHORTEST_LEG, _LEAST_MOVE = 12, 1e-9  # A schedule may begin with steps of no length.
_LEAST_GAIN = 0.01  # A leg must gain this share of the tolerance to earn another.
_BATCH_RECORDS = 2**15  # A batch of so many records takes about 100 MB.


def rough_tolerance(problem: Problem) -> float:
    """That of a minimum which only serves to judge the residuals. It is a share of a large cost."""
    return max(ROUGH, 2e-4 * problem.count)


def _roughness(problem: Problem, point: Point) -> Any:
    """The least fall in cost that is worth a pass.

    Rounding sets it for few records. Among many, some always lie on the kink at neutral or between
    two minima. The cap keeps every constant within a third of a standard error of the minimum.
    """
    rounding = 1e-12 if point.vector.dtype == np.float64 else 3e-7
    kinks = problem.is_large * min(5e-7 * problem.count, 0.05)
    return namespace(point).maximum(rounding * point.cost, kinks)


def has_converged(problem: Problem, point: Point) -> Any:
    """Whether the point counts as the minimum. A descent may stall a little short of its aim."""
    return point.remaining < LOOSE + 3 * _roughness(problem, point)


class Descent(NamedTuple):
    """The state of one descent. It goes in legs, each of which sets out from the best point."""

    best: Point
    trial: Any
    optimizer_state: PyTree
    tolerance: Values
    last_step: Values  # The descent ends with the leg that reaches this.
    leg_steps: Any = np.int32(0)
    earlier_cost: Any = np.inf  # This is the cost at the end of the leg before.
    goes_on: Any = np.True_


def optimizer_of(problem: Problem) -> optax.GradientTransformationExtraArgs:
    return gauss_newton() if problem.optimizer is None else whitened(problem.optimizer)


@jax.jit
def _own_update(problem: Problem, starts: Any, *arguments: Any, **extra: Any) -> Any:
    """A step of a user's optimiser, which may search along a line."""
    cost = functools.partial(differentiable_cost, problem, starts=starts)
    return optimizer_of(problem).update(*arguments, value_fn=cost, **extra)


def set_out(
    problem: Problem, point: Point, tolerance: Values, optimizer_state: PyTree = None
) -> Descent:
    """A descent whose first trial is the point itself. The optimiser may go on from a state."""
    xp, search = namespace(point, tolerance), problem.search
    trial = xp.clip(point.vector, search.lower, search.upper)
    state = optimizer_of(problem).init(trial) if optimizer_state is None else optimizer_state
    last_step = point.steps + (_MOST_STEPS if problem.optimizer is None else _MOST_OWN_STEPS)
    return Descent(point, trial, state, xp.fmax(tolerance, _roughness(problem, point)), last_step)


def _next_trial(problem: Problem, descent: Descent, new: Point) -> Descent:
    """The optimiser's answer to a trial."""
    update: Any = gauss_newton().update
    if problem.optimizer is not None:
        update = functools.partial(
            _own_update, problem.replace(progress=None), descent.best.unknowns
        )
    extra = {"value": new.cost, "curvature": new.curvature, "search": problem.search}
    afresh, state = descent.leg_steps == 1, descent.optimizer_state
    change, state = update(new.gradient, state, descent.trial, afresh=afresh, **extra)
    trial = problem.search.within(descent.trial + namespace(new).asarray(change))
    return descent._replace(trial=trial, optimizer_state=state)


def _step(problem: Problem, descent: Descent, new: Point) -> Descent:
    """The descent once its trial has been evaluated. It has arrived, walks on, or ends its leg."""
    xp, old, tolerance = namespace(new), descent.best, descent.tolerance
    is_first = descent.leg_steps == 0
    best = select(is_first | ((new.cost <= old.cost) & xp.isfinite(new.curvature.sum())), new, old)
    remaining = newton_step(best.vector, best.gradient, best.curvature, problem.search)[1]
    best = best._replace(remaining=remaining, steps=old.steps + ~is_first)
    descent = descent._replace(best=best, leg_steps=descent.leg_steps + 1)
    on_the_way = remaining > tolerance
    descent = changed_if(on_the_way, lambda x: _next_trial(problem, x, new), descent)

    is_slow = problem.optimizer is None and problem.count >= _MANY_RECORDS
    has_time = descent.leg_steps < (_LEG_OF_MANY_RECORDS if is_slow else _LEG)
    move = xp.abs(descent.trial - best.vector).max()
    moves = (move > _LEAST_MOVE) | (xp.isfinite(move) & (descent.leg_steps < _SHORTEST_LEG))
    walks_on = on_the_way & has_time & moves

    # A leg that stalled close to the minimum has met the roughness of the cost, as another would.
    has_gained = best.cost + _LEAST_GAIN * tolerance < descent.earlier_cost
    is_worth_a_leg = (
        has_gained & ~(has_time & (remaining < LOOSE)) & (best.steps < descent.last_step)
    )
    next_leg = descent._replace(trial=best.vector, leg_steps=np.int32(0), earlier_cost=best.cost)
    return select(
        on_the_way & ~walks_on & is_worth_a_leg, next_leg, descent._replace(goes_on=walks_on)
    )


def descend(
    problems: Sequence[Problem], descents: list[Descent], stage: str, is_cold: Any = False
) -> list[Descent]:
    """Go on until each descent meets its tolerance, or its cost stops falling.

    The trials of all descents that still go on are evaluated together, so the problems must be
    alike as `evaluate_batch` says. Each ends where it would alone. A traced batch has one member.
    `is_cold` says that the records are still at their first guess.
    """
    softness, steps = select(is_cold, (COLD, COLD_STEPS), (1.0, WARM_STEPS))

    def trial(problem: Problem, descent: Descent) -> Trial:
        best = descent.best
        earlier = [own.misfits for own in best.records]
        return Trial(problem, descent.trial, best.unknowns, earlier, [softness] * len(earlier))

    def advance(descents: list[Descent]) -> list[Descent]:
        active = {i: x for i, x in enumerate(descents) if is_traced(x.goes_on) or x.goes_on}
        trials = [trial(problems[i], x) for i, x in active.items()]
        found = dict(zip(active, evaluate_batch(trials, steps), strict=True))
        descents = [
            _step(problems[i], x, found[i]) if i in found else x for i, x in enumerate(descents)
        ]
        if problems[0].progress is not None and not is_traced(descents):
            problems[0].tell(f"{stage}: {_state_in_words(descents)}")
        return descents

    def goes_on(descents: list[Descent]) -> Any:
        return functools.reduce(operator.or_, (descent.goes_on for descent in descents))

    return while_loop(goes_on, advance, descents)


def minimise_batch(
    batch: Sequence[tuple[Problem, Point]], tolerance: Values = TIGHT, stage: str = "fitting"
) -> list[Point]:
    """The minimum of each problem, by `descend` from its point."""
    descents = [set_out(problem, point, tolerance) for problem, point in batch]
    return [each.best for each in descend([problem for problem, _ in batch], descents, stage)]


def _state_in_words(descents: Sequence[Descent]) -> str:
    if len(descents) == 1:
        return f"step {descents[0].best.steps}, cost {descents[0].best.cost:.2f}"
    return f"{sum(not descent.goes_on for descent in descents)} of {len(descents)} done"


def minimise(
    problem: Problem, point: Point, tolerance: Values = TIGHT, stage: str = "fitting"
) -> Point:
    """`minimise_batch` for one problem."""
    return minimise_batch([(problem, point)], tolerance, stage)[0]


def minimise_many(
    members: Iterable[tuple[Problem, Point]], tolerance: float, noun: str
) -> Iterator[tuple[Problem, Point]]:
    """Each problem with its minimum, found in batches of as many as memory allows."""
    done = 0
    for batch in _batches(members):
        points = minimise_batch(batch, tolerance, f"{noun} {done + 1} to {done + len(batch)}")
        yield from zip([problem for problem, _ in batch], points, strict=True)
        done += len(batch)


def _batches(members: Iterable[tuple[Problem, Point]]) -> Iterator[list[tuple[Problem, Point]]]:
    batch, count = [], 0
    for problem, point in members:
        batch.append((problem, point))
        count += problem.count
        if count >= _BATCH_RECORDS:
            yield batch
            batch, count = [], 0
    if batch:
        yield batch

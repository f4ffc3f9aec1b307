"""The loops in which an optax transformation drives the shared constants."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._numerics.loops import namespace, select, while_loop
from jaxsl.inference.calibration._objective import (
    COLD_STEPS,
    WARM_STEPS,
    differentiable_cost,
    evaluate,
    hessian,
)
from jaxsl.inference.calibration._optimisers import gauss_newton, newton_step, whitened
from jaxsl.inference.calibration._problem import Point, Problem
from jaxsl.inference.records._solver import COLD

# These bound the fall in cost still promised. A fall of 0.5 is a move of one standard error.
ROUGH, LOOSE, TIGHT = 1e-1, 1e-2, 1e-7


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


class _Descent(NamedTuple):
    best: Point
    trial: Any
    optimizer_state: Any
    steps: Any


@functools.partial(jax.jit, static_argnums=0)
def _own_update(
    optimizer: Any, problem: Problem, starts: Any, *arguments: Any, **extra: Any
) -> Any:
    """A step of a user's optimiser, which may search along a line."""
    cost = functools.partial(differentiable_cost, problem, starts=starts)
    return whitened(optimizer).update(*arguments, value_fn=cost, **extra)


def _descend(problem: Problem, point: Point, max_steps: int, tolerance: Any, stage: str) -> Point:
    """Up to `max_steps` evaluations from a fresh optimiser; the first is at the point itself."""
    xp, search = namespace(problem, point), problem.search
    optimizer = gauss_newton() if problem.optimizer is None else whitened(problem.optimizer)

    def advance(loop: _Descent) -> _Descent:
        earlier = [each.misfits for each in loop.best.records]
        new = evaluate(problem, loop.trial, loop.best.unknowns, steps=WARM_STEPS, earlier=earlier)
        better = (new.cost <= loop.best.cost) & xp.isfinite(new.curvature.sum())
        best = select((loop.steps == 0) | better, new, loop.best)
        if problem.progress is not None:
            problem.tell(f"{stage}: step {point.steps + loop.steps}, cost {best.cost:.2f}")
        update = optimizer.update
        if problem.optimizer is not None:
            silent = problem.replace(progress=None)
            update = functools.partial(_own_update, problem.optimizer, silent, best.unknowns)
        extra = {"value": new.cost, "curvature": new.curvature, "search": search}
        change, state = update(new.gradient, loop.optimizer_state, loop.trial, **extra)
        trial = search.within(loop.trial + xp.asarray(change))
        remaining = newton_step(best.vector, best.gradient, best.curvature, search)[1]
        best = best._replace(remaining=remaining)
        stalled = ~(xp.abs(trial - best.vector).max() > 1e-9) & (loop.steps > 10)
        return _Descent(best, xp.where(stalled, np.nan, trial), state, loop.steps + 1)

    def goes_on(loop: _Descent) -> Any:
        unfinished = (loop.best.remaining > tolerance) & xp.isfinite(loop.trial).all()
        return (loop.steps == 0) | (unfinished & (loop.steps < max_steps))

    vector = xp.clip(point.vector, search.lower, search.upper)
    end = while_loop(goes_on, advance, _Descent(point, vector, optimizer.init(vector), np.int32(0)))
    return end.best._replace(steps=point.steps + end.steps - 1)


def minimise(
    problem: Problem, point: Point, tolerance: Any = TIGHT, stage: str = "fitting"
) -> Point:
    """Descend from a point, until `tolerance` is met or the cost stops falling."""
    xp = namespace(problem, point)
    tolerance = xp.maximum(tolerance, _roughness(problem, point))
    batch = 100 if problem.optimizer is not None or problem.count < 10_000 else 25
    last = point.steps + (300 if problem.optimizer is None else 20_000)

    def restart(state: tuple[Point, Any, Any]) -> tuple[Point, Any, Any]:
        old, cost, _ = state
        new = _descend(problem, old, batch, tolerance, stage)
        falling = (new.remaining > tolerance) & (new.cost < cost - 0.01 * tolerance)
        stalled_near_the_end = (new.steps - old.steps + 1 < batch) & (new.remaining < LOOSE)
        return new, new.cost, falling & ~stalled_near_the_end & (new.steps < last)

    start = point, xp.asarray(np.inf, point.vector.dtype), np.True_
    return while_loop(lambda state: state[2], restart, start)[0]


def refit(problem: Problem, point: Point, stage: str, tolerance: float = 0.5) -> Any:
    """The vector at the minimum of a slightly changed problem, from a point near it.

    The descent stops within a standard error or so, and a Newton step that is not checked ends it.
    """
    problem, point = problem.subset(
        point, np.hstack([t.records.weight for t in problem.towers]) > 0
    )
    found, search = minimise(problem, point._replace(cost=0.0), tolerance, stage), problem.search
    step = newton_step(found.vector, found.gradient, hessian(problem, found), search)[0]
    return found.vector + (found.remaining <= tolerance) * step / max(1.0, 5 * np.abs(step).max())


def restart_records(problem: Problem, point: Point) -> Point:
    """Free the records that a heavy-tailed loss has trapped in a worse minimum.

    Each is solved from where it is, and twice from its first guess. A gentle start keeps good
    sensors from being written off, and an abrupt one resists spikes. A last pass takes the best.
    The point that comes back has no slopes.
    """
    xp = namespace(problem, point)
    guesses = tuple(tower.guess for tower in problem.towers)

    def attempt(state: tuple[Any, Point]) -> tuple[Any, Point]:
        number, best = state
        starts = select((number == 1) | (number == 2), guesses, best.unknowns)
        softness = xp.where(number == 1, COLD, 1.0)
        new = evaluate(problem, point.vector, starts, softness, COLD_STEPS, with_slopes=False)
        pairs = zip(best.records, new.records, strict=True)
        records = tuple(cheaper(old, own, number % 3 == 0) for old, own in pairs)
        return number + 1, new._replace(records=records, steps=point.steps)

    return while_loop(lambda state: state[0] < 4, attempt, (np.int32(0), point))[1]


def restart_costliest(problem: Problem, point: Point) -> Point:
    """`restart_records` for the quarter of the records that cost most for each sensor.

    A trapped record has written off good sensors, so it is among these.
    """
    xp, orders = namespace(problem, point), []
    for tower, each in zip(problem.towers, point.records, strict=True):
        mean = each.cost / xp.maximum((tower.records.precision > 0).sum(axis=0), 1)
        orders.append(xp.argsort(-xp.nan_to_num(mean, nan=np.inf)))
    quarters = [order[: 1 + len(order) // 4] for order in orders]
    few = restart_records(*problem.taking(point, quarters))
    starts = [
        xp.hstack([new, old[:, order[len(new[0]) :]]])[:, xp.argsort(order)]
        for new, old, order in zip(few.unknowns, point.unknowns, orders, strict=True)
    ]
    return evaluate(problem, point.vector, starts, with_slopes=False)._replace(steps=point.steps)


def cheaper(old: Any, new: Any, always: Any = False) -> Any:
    """For each record, the better of two solutions with a `cost`."""
    xp = namespace(old, new, always)
    better = always | xp.isnan(old.cost) | (new.cost < old.cost - 1e-6)
    return jax.tree.map(functools.partial(xp.where, better), new, old)

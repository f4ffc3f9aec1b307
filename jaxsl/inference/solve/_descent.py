"""The loops in which an optax transformation drives the shared constants."""

import functools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._numerics.loops import changed_if, is_traced, namespace, select, while_loop
from jaxsl.inference.solve._objective import (
    WARM_STEPS,
    Trial,
    differentiable_cost,
    evaluate_batch,
)
from jaxsl.inference.solve._optimisers import gauss_newton, newton_step, whitened
from jaxsl.inference.solve._problem import Point, Problem

# These bound the fall in cost still promised. A fall of 0.5 is a move of one standard error.
ROUGH, LOOSE, TIGHT = 1e-1, 1e-2, 1e-7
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


class _Descent(NamedTuple):
    """The state of one descent. It goes in runs, and each run has a fresh optimiser."""

    best: Point
    trial: Any
    optimizer_state: Any
    tolerance: Any
    last_step: Any  # The descent ends with the run that reaches this.
    run_steps: Any
    earlier_cost: Any  # This is the cost at the end of the previous run.
    goes_on: Any


def _optimizer(problem: Problem) -> Any:
    return gauss_newton() if problem.optimizer is None else whitened(problem.optimizer)


@functools.partial(jax.jit, static_argnums=0)
def _own_update(
    optimizer: Any, problem: Problem, starts: Any, *arguments: Any, **extra: Any
) -> Any:
    """A step of a user's optimiser, which may search along a line."""
    cost = functools.partial(differentiable_cost, problem, starts=starts)
    return whitened(optimizer).update(*arguments, value_fn=cost, **extra)


def _new_run(problem: Problem, point: Point, tolerance: Any, last_step: Any, cost: Any) -> _Descent:
    """A run whose first trial is the point itself."""
    search = problem.search
    vector = namespace(search, point).clip(point.vector, search.lower, search.upper)
    state = _optimizer(problem).init(vector)
    return _Descent(point, vector, state, tolerance, last_step, np.int32(0), cost, np.True_)


def _first_run(problem: Problem, point: Point, tolerance: Any) -> _Descent:
    xp = namespace(point, tolerance)
    tolerance = xp.maximum(tolerance, _roughness(problem, point))
    last_step = point.steps + (300 if problem.optimizer is None else 20_000)
    return _new_run(problem, point, tolerance, last_step, xp.asarray(np.inf, point.vector.dtype))


def _next_trial(problem: Problem, descent: _Descent, new: Point) -> _Descent:
    """The optimiser's answer to a trial. The next is NaN if it has stalled."""
    xp, best, update = namespace(new), descent.best, gauss_newton().update
    if problem.optimizer is not None:
        silent = problem.replace(progress=None)
        update = functools.partial(_own_update, problem.optimizer, silent, best.unknowns)
    extra = {"value": new.cost, "curvature": new.curvature, "search": problem.search}
    change, state = update(new.gradient, descent.optimizer_state, descent.trial, **extra)
    trial = problem.search.within(descent.trial + xp.asarray(change))
    stalled = ~(xp.abs(trial - best.vector).max() > 1e-9) & (descent.run_steps > 11)
    return descent._replace(trial=xp.where(stalled, np.nan, trial), optimizer_state=state)


def _step(problem: Problem, descent: _Descent, new: Point) -> _Descent:
    """The descent once its trial has been evaluated."""
    xp, old, tolerance = namespace(new), descent.best, descent.tolerance
    is_first = descent.run_steps == 0
    better = (new.cost <= old.cost) & xp.isfinite(new.curvature.sum())
    best = select(is_first | better, new, old)
    remaining = newton_step(best.vector, best.gradient, best.curvature, problem.search)[1]
    best = best._replace(remaining=remaining, steps=old.steps + ~is_first)
    descent = descent._replace(best=best, run_steps=descent.run_steps + 1)
    unfinished = remaining > tolerance
    descent = changed_if(unfinished, lambda x: _next_trial(problem, x, new), descent)

    longest = 100 if problem.optimizer is not None or problem.count < 10_000 else 25
    is_short = descent.run_steps < longest
    continues = unfinished & is_short & xp.isfinite(descent.trial).all()
    falling = unfinished & (best.cost < descent.earlier_cost - 0.01 * tolerance)
    stalled_near_the_end = is_short & (remaining < LOOSE)
    restarts = ~continues & falling & ~stalled_near_the_end & (best.steps < descent.last_step)
    return changed_if(
        restarts,
        lambda _: _new_run(problem, best, tolerance, descent.last_step, best.cost),
        descent._replace(goes_on=continues),
    )


def minimise_batch(
    batch: Sequence[tuple[Problem, Point]], tolerance: Any = TIGHT, stage: str = "fitting"
) -> list[Point]:
    """Descend from each point, until `tolerance` is met or its cost stops falling.

    The trials of all descents that still go on are evaluated together, so the problems must be
    alike as `evaluate_batch` says. Each ends where it would alone. A traced batch has one member.
    """
    problems = [problem for problem, _ in batch]

    def advance(descents: list[_Descent]) -> list[_Descent]:
        active = {i: x for i, x in enumerate(descents) if is_traced(x.goes_on) or x.goes_on}
        trials = [
            Trial(problems[i], x.trial, x.best.unknowns, [own.misfits for own in x.best.records])
            for i, x in active.items()
        ]
        found = dict(zip(active, evaluate_batch(trials, steps=WARM_STEPS), strict=True))
        descents = [
            _step(problems[i], x, found[i]) if i in found else x for i, x in enumerate(descents)
        ]
        if problems[0].progress is not None and not is_traced(descents):
            problems[0].tell(f"{stage}: {_state_in_words(descents)}")
        return descents

    def goes_on(descents: list[_Descent]) -> Any:
        return functools.reduce(operator.or_, (descent.goes_on for descent in descents))

    start = [_first_run(problem, point, tolerance) for problem, point in batch]
    return [descent.best for descent in while_loop(goes_on, advance, start)]


def _state_in_words(descents: Sequence[_Descent]) -> str:
    if len(descents) == 1:
        return f"step {descents[0].best.steps}, cost {descents[0].best.cost:.2f}"
    return f"{sum(not descent.goes_on for descent in descents)} of {len(descents)} done"


def minimise(
    problem: Problem, point: Point, tolerance: Any = TIGHT, stage: str = "fitting"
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

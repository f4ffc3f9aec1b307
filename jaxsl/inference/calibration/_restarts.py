"""Fresh starts for records that are trapped in a worse minimum of their own cost."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsl._numerics.loops import namespace, select, while_loop
from jaxsl.inference.calibration._objective import COLD_STEPS, Trial, evaluate, evaluate_batch
from jaxsl.inference.calibration._problem import Point, Problem
from jaxsl.inference.records._solver import COLD


def restart_batch(batch: Sequence[tuple[Problem, Point]]) -> list[Point]:
    """Free the records that a heavy-tailed loss has trapped in a worse minimum.

    Each is solved from where it is, and twice from its first guess. A gentle start keeps good
    sensors from being written off, and an abrupt one resists spikes. A last pass takes the best.
    The points that come back have no slopes.
    """
    xp = namespace(batch)

    def trial(number: Any, problem: Problem, best: Point) -> Trial:
        guesses = tuple(tower.guess for tower in problem.towers)
        starts = select((number == 1) | (number == 2), guesses, best.unknowns)
        return Trial(problem, best.vector, starts)

    def kept(number: Any, best: Point, new: Point) -> Point:
        pairs = zip(best.records, new.records, strict=True)
        records = tuple(cheaper(old, own, number % 3 == 0) for old, own in pairs)
        return new._replace(records=records, steps=best.steps)

    def attempt(state: tuple[Any, list[Point]]) -> tuple[Any, list[Point]]:
        number, points = state
        trials = [trial(number, own[0], x) for own, x in zip(batch, points, strict=True)]
        softness = xp.where(number == 1, COLD, 1.0)
        found = evaluate_batch(trials, softness, COLD_STEPS, with_slopes=False)
        return number + 1, [kept(number, *pair) for pair in zip(points, found, strict=True)]

    start = np.int32(0), [point for _, point in batch]
    return while_loop(lambda state: state[0] < 4, attempt, start)[1]


def restart_records(problem: Problem, point: Point) -> Point:
    """`restart_batch` for one problem."""
    return restart_batch([(problem, point)])[0]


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

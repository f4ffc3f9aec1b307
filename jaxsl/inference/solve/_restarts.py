"""Fresh starts for records that are trapped in a worse minimum of their own cost."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsl._numerics.loops import namespace
from jaxsl.inference.solve._objective import COLD_STEPS, Trial, evaluate_batch
from jaxsl.inference.solve._problem import PerRecord, Point, Problem, Tower
from jaxsl.inference.solve._starts import FURTHER_STARTS, LEAST_GAIN, MAIN_STARTS, Start

_STARTS = (*MAIN_STARTS, *FURTHER_STARTS)


def _counts(problem: Problem, tower: Tower) -> list[int]:
    """For each start, how many of the tower's costliest records take it.

    A trapped record has written off good sensors, so it is nearly always in the costliest quarter.
    """
    main = len(tower.guess[0]) / (4 if problem.is_large else 1)
    further = main / 4 * problem.further_starts
    return [math.ceil(main)] * len(MAIN_STARTS) + [math.ceil(further)] * len(FURTHER_STARTS)


def _costliest_first(tower: Tower, each: PerRecord) -> Any:
    xp = namespace(tower, each)
    mean = each.cost / xp.maximum((tower.records.precision > 0).sum(axis=0), 1)
    return xp.argsort(-xp.nan_to_num(mean, nan=np.inf))


def _trial(problem: Problem, point: Point) -> Trial:
    """A copy of each record for each start that it takes."""
    xp, towers, starts, softness = namespace(problem, point), [], [], []
    for tower, each in zip(problem.towers, point.records, strict=True):
        order, counts = _costliest_first(tower, each), _counts(problem, tower)
        towers.append(tower.taking(xp.hstack([order[:count] for count in counts])))
        table = np.repeat(np.array(_STARTS, tower.guess.dtype), counts, axis=0)
        start = Start(*table.T)
        starts.append(start.unknowns(towers[-1].guess))
        softness.append(start.softness)
    return Trial(problem.replace(towers=tuple(towers)), point.vector, starts, softness=softness)


def _lowest(problem: Problem, tower: Tower, old: PerRecord, tried: PerRecord) -> PerRecord:
    """Each record at the lowest of its minima. `tried` has the copies that `_trial` made."""
    xp, length = namespace(old, tried), len(old.cost)
    rank, counts = xp.argsort(_costliest_first(tower, old)), np.array(_counts(problem, tower))
    # These are places in the old records followed by the copies, with a row for each start.
    firsts = length + np.cumsum(counts) - counts
    places = xp.where(rank < counts[:, None], firsts[:, None] + rank, np.arange(length))
    places = xp.vstack([np.arange(length), places])
    costs = xp.nan_to_num(xp.hstack([old.cost, tried.cost + LEAST_GAIN]), nan=np.inf)
    chosen = places[costs[places].argmin(axis=0), np.arange(length)]
    solutions = (each._replace(score=None, information=None) for each in (old, tried))
    best = jax.tree.map(lambda *both: xp.concatenate(both, axis=-1)[..., chosen], *solutions)
    return best.without_slopes(len(old.score))


def restart_batch(batch: Sequence[tuple[Problem, Point]]) -> list[Point]:
    """Each point with its records at the lowest minima that fresh starts find.

    The records must be solved at the point's vector. The points that come back have no slopes.
    """
    found = evaluate_batch([_trial(*own) for own in batch], COLD_STEPS, with_slopes=False)
    points = []
    for (problem, point), tried in zip(batch, found, strict=True):
        records, cost = [], point.cost
        for tower, old, new in zip(problem.towers, point.records, tried.records, strict=True):
            records.append(_lowest(problem, tower, old, new))
            cost = cost + (records[-1].cost - old.cost) @ tower.records.weight
        points.append(point._replace(records=tuple(records), cost=cost))
    return points


def restart_records(problem: Problem, point: Point) -> Point:
    """`restart_batch` for one problem."""
    return restart_batch([(problem, point)])[0]

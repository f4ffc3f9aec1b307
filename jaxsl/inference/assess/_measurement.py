"""Fit the free form beside a closure, and fit again without the sides that it rejects."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsl.inference._curves import NODES
from jaxsl.inference.assess._free_fit import FreeFit, Rejection, zeta_range
from jaxsl.inference.assess._matching import Table, matched
from jaxsl.inference.model._estimate import Estimate
from jaxsl.inference.model._vector import log_ri_cr
from jaxsl.inference.solve._descent import LOOSE, minimise, rough_tolerance
from jaxsl.inference.solve._forms import FREE_SIDES
from jaxsl.inference.solve._free_sides import moved_to, side_of, starting_from, with_free_sides
from jaxsl.inference.solve._restarts import restart_records
from jaxsl.inference.solve._stages import Minimum, Stage, pilot_records, resumed
from jaxsl.observations._clusters import Clusters

_MANY_RECORDS = 2**14  # Beyond so many, the nuisance terms and not the noise set the bands.
_NEAR_ENOUGH = 5 * LOOSE  # This is a third of a standard error, in all directions together.
_STAGE = "measuring the curves"


def _free_start(minimum: Minimum) -> Minimum:
    """The problem of the free form, unsolved, at the constants that mimic the fitted closure."""
    free, (low, high) = with_free_sides(minimum, FREE_SIDES), zeta_range(minimum)
    at = np.flatnonzero((low < NODES) & (high > NODES)).tolist() or [0]
    ours, theirs = (own.problem.model_at(own.point.vector).closure for own in (free, minimum))
    near = matched(ours, list(FREE_SIDES), Table.of(theirs), at, np.eye(2 * len(at)) / 0.1).vector
    vector = free.problem.search.within(np.hstack([near, free.point.vector[len(near) :]]))
    return free._replace(point=free.point._replace(vector=vector))


def free_fit(minimum: Minimum, clusters: Clusters | None) -> FreeFit:
    """The free form under a fit's error sizes. Of very many records it takes an even sample."""
    problem, point, held = _free_start(minimum)
    if problem.count > _MANY_RECORDS:
        chosen = pilot_records(problem, _MANY_RECORDS)
        firsts = np.cumsum([0, *(len(tower.guess[0]) for tower in problem.towers)])
        among_all = np.hstack([own + first for own, first in zip(chosen, firsts, strict=False)])
        clusters = clusters and clusters._replace(number=clusters.number[among_all])
        problem, point = problem.taking(point, chosen)
    return FreeFit(Minimum(problem, minimise(problem, point, _NEAR_ENOUGH, _STAGE), held), clusters)


class Measurement(NamedTuple):
    """The free form, the closure's sides that it rejects, and a fit that does without those."""

    free: FreeFit
    rejected: dict[str, Rejection]
    guarded: Minimum | None = None


def measure(minimum: Minimum, clusters: Clusters | None) -> Measurement:
    """A wrong side bends the site's constants, and through them the other side's."""
    problem, free = minimum.problem, free_fit(minimum, clusters)
    closure = problem.model_at(minimum.point.vector).closure
    is_tested = problem.search.free[problem.is_shared].any()
    if not (rejected := free.rejections(closure) if is_tested else {}):
        return Measurement(free, {})

    # The error sizes and the biases came from a wrong form too.
    whole, point, held = with_free_sides(minimum, FREE_SIDES)
    is_sample = whole.count > _MANY_RECORDS
    point = (
        free.minimum.point
        if not is_sample
        else starting_from(whole, free.minimum.point.vector, point)
    )
    course = resumed(Minimum(whole, point, held), Stage.ROUGH).until(Stage.FINAL)
    whole, point, _ = course.minimum
    free = FreeFit(Minimum(whole, minimise(whole, point, LOOSE, _STAGE), held), clusters)
    rejected = free.rejections(closure) or rejected
    # The plain model corrects no bias, and a caller's prior may tie the two sides together.
    is_tied = any(own.function is not log_ri_cr for own in problem.search.derived)
    if problem.is_plain or is_tied:
        return Measurement(free, rejected)
    freed = FREE_SIDES if closure.stable is None else rejected
    mixed, point, held = moved_to(with_free_sides(minimum, freed), free.minimum)
    point = restart_records(mixed, minimise(mixed, point, rough_tolerance(mixed)))
    return Measurement(free, rejected, Minimum(mixed, minimise(mixed, point, LOOSE / 10), held))


def allowing_for_form(
    values: dict[str, Estimate], minimum: Minimum, free: FreeFit
) -> dict[str, Estimate]:
    """Stretch each unstable constant's interval by as much as the curves would move it.

    A few nights often fail to reject a wrong stable form, which still bends the other side.
    """
    problem, stretched = minimum.problem, {}
    closure, search = problem.model_at(minimum.point.vector).closure, problem.search
    if problem.is_plain or closure.stable is None:
        return values
    # The curves know nothing of a caller's priors.
    bounds = {
        key.name: search.coding.taking(i).decoded(np.array([search.lower[i], search.upper[i]]))
        for i, key in enumerate(problem.keys)
        if side_of(key) == "unstable" and search.free[i] and not search.prior_precision[i]
    }
    for name, ratio in free.unstable_ratios(closure).items() if bounds else ():
        if name in bounds and name in values and values[name].determined:
            ends = np.outer(values[name].interval, [1, ratio]).clip(*bounds[name])
            interval = float(ends.min()), float(ends.max())
            stretched[name] = dataclasses.replace(values[name], interval=interval)
    return values | stretched

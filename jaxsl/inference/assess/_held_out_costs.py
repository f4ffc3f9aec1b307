"""Each record's cost under constants that were fitted without its fold."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.inference._options import Options
from jaxsl.inference._screening import Screened, screen_towers
from jaxsl.inference.assess._estimates import closure_estimates, fitted_closure
from jaxsl.inference.assess._folds import Folds, deal
from jaxsl.inference.assess._ranking import Candidate
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.solve._descent import LOOSE, ROUGH, minimise, minimise_many
from jaxsl.inference.solve._objective import COLD_STEPS, Trial, evaluate_batch
from jaxsl.inference.solve._problem import Point, Problem
from jaxsl.inference.solve._restarts import restart_batch
from jaxsl.inference.solve._setup import set_up
from jaxsl.inference.solve._stages import Minimum, Stage, begin
from jaxsl.observations._profiles import Profiles

BASELINE = "dyer1974"


class Baseline(NamedTuple):
    """A fit of Dyer's closure, whose records, sensors and error sizes every closure meets."""

    sites: dict[str, Screened]
    minimum: Minimum
    folds: Folds


def baseline(
    sites: Mapping[str, Profiles], options: Options, cluster: str | int, folds: int
) -> Baseline:
    """Fit the baseline, and deal its records to the folds."""
    screened, _, course = screen_towers(as_closure(BASELINE), sites, options)
    dealt = deal([own.obs for own in screened.values()], cluster, folds, options.first_hour)
    return Baseline(screened, course.until(Stage.DONE).minimum, dealt)


def like_baseline(closure: Closure, base: Baseline, options: Mapping[str, Options]) -> Minimum:
    """A rough fit of another closure under the baseline's error sizes."""
    problem = set_up(closure, {name: own.obs for name, own in base.sites.items()}, options)[0]
    (known, point, _), vector = base.minimum, None
    pairs = zip(problem.towers, known.towers, strict=True)
    towers = [dataclasses.replace(new, records=old.records, sizes=old.sizes) for new, old in pairs]
    if not problem.is_plain:
        # The nuisance terms are many, and start better where the baseline has them.
        vector = np.hstack([problem.start[problem.is_shared], point.vector[~known.is_shared]])
    return begin(problem.replace(towers=tuple(towers)), vector).until(Stage.OWN_LOSS).minimum


def _costs_of_folds(
    problem: Problem, point: Point, are_sites: bool, folds: list[np.ndarray]
) -> Iterator[tuple[np.ndarray, bool]]:
    """The folds run as one batch."""
    others = (problem.reweighted(~out).subset(point, ~out) for out in folds)
    fitted = [found._replace(records=()) for _, found in minimise_many(others, LOOSE, "folds")]
    tested = [
        problem.reweighted(out).subset(point._replace(vector=found.vector), out)
        for out, found in zip(folds, fitted, strict=True)
    ]
    if are_sites:
        # The closure comes from the other sites, and the held-out site fits its own constants.
        starts = (
            (
                own.replace(search=own.search.holding(own.is_shared, start.vector)),
                start._replace(vector=np.where(own.is_shared, start.vector, point.vector)),
            )
            for own, start in tested
        )
        tested = list(minimise_many(starts, LOOSE, "held-out sites"))
    else:
        trials = [Trial(own, start.vector, start.unknowns) for own, start in tested]
        points = evaluate_batch(trials, COLD_STEPS, with_slopes=False)
        tested = [(trial.problem, own) for trial, own in zip(trials, points, strict=True)]
    for fit, (own, _), found in zip(fitted, tested, restart_batch(tested), strict=True):
        solved = zip(found.records, own.towers, strict=True)
        costs = np.hstack([each.cost[tower.records.weight > 0] for each, tower in solved])
        yield costs, max(fit.remaining, point.remaining) < ROUGH


def cross_validate(
    name: str, closure: Closure, refit: bool, base: Baseline, label: str
) -> Candidate:
    """A closure's held-out costs, with its constants refitted in each fold or kept as they are."""
    options = {
        site: dataclasses.replace(own.options, free=None if refit else ()).labelled(label)
        for site, own in base.sites.items()
    }
    problem, point, held = like_baseline(closure, base, options)
    point = minimise(problem, point, LOOSE / 10)
    costs, converged = base.folds.held_out(
        functools.partial(_costs_of_folds, problem, point, base.folds.are_sites)
    )

    minimum, first = Minimum(problem, point, held), next(iter(base.sites.values()))
    uncertainty = Uncertainty(problem, point, base.folds.days, measured=False)
    estimates = closure_estimates(minimum, first.obs, uncertainty, profile=False).values
    vague = tuple(key for key, estimate in estimates.items() if not estimate.determined)
    return Candidate(name, refit, fitted_closure(minimum, closure), costs, converged, vague)

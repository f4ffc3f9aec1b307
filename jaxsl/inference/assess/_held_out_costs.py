"""Cross-validation: each record's cost under constants that were fitted without its fold."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.inference._options import Options
from jaxsl.inference._screening import Screened, fit_towers
from jaxsl.inference.assess._estimates import closure_estimates, fitted_closure
from jaxsl.inference.assess._ranking import Candidate
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.solve._descent import LOOSE, ROUGH, minimise, minimise_many
from jaxsl.inference.solve._objective import COLD_STEPS, Trial, evaluate_batch
from jaxsl.inference.solve._problem import Point, Problem
from jaxsl.inference.solve._restarts import restart_batch
from jaxsl.inference.solve._setup import pooled, set_up
from jaxsl.inference.solve._stages import Minimum, pooled_minimum, rough_minimum
from jaxsl.observations._clusters import Clusters, find_clusters, joined
from jaxsl.observations._profiles import Profiles

BASELINE = "dyer1974"


class Baseline(NamedTuple):
    """A fit of Dyer's closure, whose records, sensors and error sizes every closure meets."""

    sites: dict[str, Screened]
    minimum: Minimum
    clusters: Clusters
    fold: np.ndarray
    holds_out_sites: bool
    warnings: list[str]


def baseline(
    sites: Mapping[str, Profiles], options: Options, cluster: str | int, folds: int
) -> Baseline:
    """Fit the baseline, and deal the clusters to the folds in turn."""
    by_site = cluster == "site"
    if by_site and len(sites) < 2:
        raise InputError("only one site is given, so none can be held out; give several")
    alone = fit_towers(as_closure(BASELINE), sites, options)
    minima = {name: minimum for name, (_, minimum) in alone.items()}
    parts = [find_clusters(own.obs, "auto" if by_site else cluster) for own, _ in alone.values()]
    clusters = joined(parts)
    if clusters.total < 2:
        raise InputError("only one record is left, so none can be held out")
    site_number = np.repeat(np.arange(len(parts)), [len(part.number) for part in parts])
    return Baseline(
        {name: own for name, (own, _) in alone.items()},
        minima[""] if "" in minima else pooled_minimum(minima),
        clusters,
        site_number if by_site else clusters.number % folds,
        by_site,
        list(dict.fromkeys(part.warning for part in parts if part.warning)),
    )


def like_baseline(closure: Closure, base: Baseline, options: Mapping[str, Options]) -> Minimum:
    """A rough fit of another closure under the baseline's error sizes."""
    problems = {}
    for (name, own), tower in zip(base.sites.items(), base.minimum.problem.towers, strict=True):
        problem = set_up(closure, own.obs, options[name])[0]
        sized = dataclasses.replace(problem.towers[0], records=tower.records, sizes=tower.sizes)
        problems[name] = problem.replace(towers=(sized,))
    problem = problems[""] if "" in problems else pooled(problems)
    if problem.is_plain:
        return rough_minimum(problem)
    # The nuisance terms are many, and start better where the baseline has them.
    own_count = len(problem.names) - len(closure.constants)
    return rough_minimum(
        problem, np.hstack([problem.start[:-own_count], base.minimum.point.vector[-own_count:]])
    )


def _held_out_costs(problem: Problem, point: Point, base: Baseline) -> tuple[np.ndarray, bool]:
    """Each record's cost, and whether every fit converged. The folds run as one batch."""
    folds = [base.fold == number for number in range(base.fold.max() + 1)]
    others = (problem.reweighted(~out).subset(point, ~out) for out in folds)
    vectors, converged = [], point.remaining < ROUGH
    for _, found in minimise_many(others, LOOSE, "folds"):
        vectors.append(found.vector)
        converged &= found.remaining < ROUGH
    tested = [
        problem.reweighted(out).subset(point._replace(vector=vector), out)
        for out, vector in zip(folds, vectors, strict=True)
    ]
    if base.holds_out_sites:
        # The closure comes from the other sites, and the held-out site fits its own constants.
        is_shared = np.arange(len(point.vector)) < len(problem.towers[0].model.closure.constants)
        starts = (
            (
                own.replace(search=own.search.holding(is_shared, start.vector)),
                start._replace(vector=np.where(is_shared, start.vector, point.vector)),
            )
            for own, start in tested
        )
        tested = list(minimise_many(starts, LOOSE, "held-out sites"))
    else:
        trials = [Trial(own, start.vector, start.unknowns) for own, start in tested]
        points = evaluate_batch(trials, COLD_STEPS, with_slopes=False)
        tested = [(trial.problem, own) for trial, own in zip(trials, points, strict=True)]
    costs = np.zeros(len(base.fold))
    for out, (own, _), found in zip(folds, tested, restart_batch(tested), strict=True):
        solved = zip(found.records, own.towers, strict=True)
        costs[out] = np.hstack([each.cost[tower.records.weight > 0] for each, tower in solved])
    return costs, bool(converged)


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
    costs, converged = _held_out_costs(problem, point, base)

    minimum, first = Minimum(problem, point, held), next(iter(base.sites.values()))
    uncertainty = Uncertainty(problem, point, base.clusters, measured=False)
    estimates = closure_estimates(minimum, first.obs, uncertainty, profile=False).values
    vague = tuple(key for key, estimate in estimates.items() if not estimate.determined)
    return Candidate(name, refit, fitted_closure(minimum, closure), costs, converged, vague)

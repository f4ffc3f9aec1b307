"""Cross-validation: each record's cost under constants that were fitted without its fold."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.inference._comparison import Candidate
from jaxsl.inference._screening import Screened, fit_towers
from jaxsl.inference.calibration._descent import LOOSE, ROUGH, minimise, restart_records
from jaxsl.inference.calibration._options import Options
from jaxsl.inference.calibration._setup import pooled, set_up
from jaxsl.inference.calibration._stages import Minimum, pooled_minimum, rough_minimum
from jaxsl.inference.diagnosis._estimates import closure_estimates, fitted_closure
from jaxsl.inference.diagnosis._uncertainty import Uncertainty
from jaxsl.observations._clusters import Clusters, find_clusters, joined
from jaxsl.observations._profiles import Profiles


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
    alone = fit_towers(as_closure("dyer1974"), sites, options)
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
    costs, converged = np.zeros(len(base.fold)), point.remaining < ROUGH
    for number in range(base.fold.max() + 1):
        out, stage = base.fold == number, f"fold {number + 1}"
        found = minimise(*problem.reweighted(~out).subset(point, ~out), LOOSE, stage)
        converged &= found.remaining < ROUGH
        tested, start = problem.reweighted(out).subset(point._replace(vector=found.vector), out)
        if base.holds_out_sites:
            is_shared = np.arange(len(held)) < len(closure.constants)
            tested = tested.replace(search=tested.search.holding(is_shared, found.vector))
            vector = np.where(is_shared, found.vector, point.vector)
            start = minimise(tested, start._replace(vector=vector), LOOSE, stage)
        solved = zip(restart_records(tested, start).records, tested.towers, strict=True)
        costs[out] = np.hstack([each.cost[tower.records.weight > 0] for each, tower in solved])

    minimum, first = Minimum(problem, point, held), next(iter(base.sites.values()))
    uncertainty = Uncertainty(problem, point, base.clusters, measured=False)
    estimates = closure_estimates(minimum, first.obs, uncertainty, profile=False).values
    vague = tuple(key for key, estimate in estimates.items() if not estimate.determined)
    return Candidate(name, refit, fitted_closure(minimum, closure), costs, bool(converged), vague)

"""Cross-validation: deal the records to folds, and judge each by a fit that never saw it."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._core.text import counted
from jaxsl.observations._clusters import Clusters, find_clusters, joined
from jaxsl.observations._profiles import Profiles

_ENOUGH_SITES = 5


class Folds(NamedTuple):
    """Each record's fold, its day or block, and the cluster that the intervals count it in."""

    number: np.ndarray
    days: Clusters
    independent: Clusters
    are_sites: bool = False

    @property
    def description(self) -> str:
        count = self.number.max() + 1
        days = counted(self.days.total, self.days.unit)
        return f"{count} whole sites" if self.are_sites else f"{days} in {count} folds"

    def held_out(
        self, judge: Callable[[list[np.ndarray]], Iterable[tuple[np.ndarray, Any]]]
    ) -> tuple[np.ndarray, bool]:
        """Each record's value from the fit without its fold, and whether all fits converged.

        `judge` takes a mask for each fold, so it may fit them as one batch. For each it gives the
        values of the records in that fold, and whether the fit to the others converged.
        """
        masks = [self.number == number for number in range(self.number.max() + 1)]
        values, converged = zip(*judge(masks), strict=True)
        order = np.hstack([np.flatnonzero(mask) for mask in masks])
        return np.concatenate(values)[np.argsort(order)], all(converged)


def deal(
    sites: Collection[Profiles], cluster: str | int, folds: int, first_hour: float | None = None
) -> Folds:
    """Deal the days or blocks to the folds in turn, or make each site a fold."""
    parts = [
        find_clusters(obs, "auto" if cluster == "site" else cluster, None, first_hour)
        for obs in sites
    ]
    days = joined(parts)
    if cluster != "site":
        if days.total < 2:
            raise InputError("only one record is left, so none can be held out")
        return Folds(days.number % folds, days, days)
    if len(sites) < 2:
        raise InputError("only one site is given, so none can be held out; give several")
    site = np.repeat(np.arange(len(sites)), [len(obs) for obs in sites])
    caveat = (
        f"With fewer than {_ENOUGH_SITES} sites the intervals count each {days.unit} as "
        "independent. They hold for these sites, and say nothing of how another would differ."
    )
    is_enough = len(sites) >= _ENOUGH_SITES
    return Folds(
        site, days, Clusters(site, "site") if is_enough else days._replace(warning=caveat), True
    )

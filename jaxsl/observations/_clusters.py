"""Which records share their errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._core.text import counted
from jaxsl.observations._levels import log_slope, median_over_levels
from jaxsl.observations._profiles import Profiles

_ENOUGH_DAYS = 5
_NOON = 12.0
_NEAR_NOON = 3.0  # A clock within so many hours of the sun counts as local.
_CLEAR_CYCLE = 0.3  # This is 0.64 if every day is unstable and every night stable.


class Clusters(NamedTuple):
    """A number from 0 for each record, what one cluster is called, and any caveat."""

    number: np.ndarray
    unit: str
    warning: str = ""

    @property
    def total(self) -> int:
        return int(self.number.max()) + 1

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(rows, records) to (rows, clusters)."""
        totals = [np.bincount(self.number, row, self.total) for row in values]
        return np.reshape(totals, (len(values), self.total))


def midday(obs: Profiles) -> float:
    """The clock's hour in the middle of the day: noon, unless the daily cycle is far from that.

    A file in UTC may have its nights at any hour. The air is unstable around midday, so the phase
    of the heat flux's sign shows where that is.
    """
    heat = median_over_levels(np.hstack([obs.wtheta, obs.wtheta_v]))
    slope = log_slope(obs.z_theta - obs.d, obs.theta)
    bulk = median_over_levels(obs.theta_surface) - median_over_levels(obs.theta)
    heat = np.where(np.isnan(heat), np.where(np.isnan(slope), bulk, -slope), heat)
    known = np.isfinite(heat) & ~np.isnat(obs.time)
    if not known.any():
        return _NOON
    time, upward = obs.time[known], np.sign(heat[known] - np.median(heat[known]))
    turns = (time - time.astype("datetime64[D]")) / np.timedelta64(1, "D")
    cycle = np.mean((upward - upward.mean()) * np.exp(2j * np.pi * turns))
    hour = round(np.angle(cycle) / (2 * np.pi) * 24) % 24
    is_clear = abs(cycle) > max(_CLEAR_CYCLE, 3 / np.sqrt(len(time)))
    return float(hour) if is_clear and abs(hour - _NOON) > _NEAR_NOON else _NOON


def _days(obs: Profiles, length: int, first_hour: float | None) -> Clusters | None:
    if obs.groups is not None and length == 1:
        return Clusters(
            np.unique(obs.groups, return_inverse=True)[1], "day" if obs.time is None else "group"
        )
    if obs.time is None or np.isnat(obs.time).all():
        return None
    hours = np.timedelta64(round(midday(obs) if first_hour is None else first_hour), "h")
    days = (obs.time - hours).astype("datetime64[D]").astype(np.int64)
    first = days[~np.isnat(obs.time)].min()
    blocks = np.where(np.isnat(obs.time), -1, (days - first) // length)
    unit = "day" if length == 1 else f"{length}-day block"
    return Clusters(np.unique(blocks, return_inverse=True)[1], unit)


def _lag_one_correlation(days: Clusters, residuals: np.ndarray) -> float:
    """Between one day's mean residual and the next day's, over all sensors."""
    present = np.isfinite(residuals).T
    counts = days.sums(present)
    sums = days.sums(np.where(present, np.clip(residuals.T, -3, 3), 0.0))
    centred = sums - counts * sums.sum(axis=1, keepdims=True) / np.maximum(
        counts.sum(1, keepdims=True), 1
    )
    scaled = centred / np.sqrt(np.sum(centred**2, axis=1, keepdims=True) + 1e-30)
    # Removing the mean lowers the correlation of n values by about 1/n.
    return float(
        np.sum(scaled[:, 1:] * scaled[:, :-1]) / (np.sum(scaled**2) + 1e-30) + 1 / days.total
    )


def _lasting_blocks(obs: Profiles, days: Clusters, residuals: np.ndarray) -> Clusters:
    """Blocks of several days, if the errors last from one day into the next."""
    correlation = min(_lag_one_correlation(days, residuals), 0.9)
    if obs.groups is not None or correlation < max(0.25, 1 / np.sqrt(days.total)):
        return days
    # Blocks of twice the errors' integral time scale are nearly independent.
    wanted = int(np.ceil(2 * (1 + correlation) / (1 - correlation) - 1))
    length = max(min(wanted, days.total // _ENOUGH_DAYS), 1)
    blocks = _days(obs, length, None) or days
    if wanted <= 1.2 * length:
        return blocks
    return blocks._replace(
        warning=f"The errors last for days (one day's correlate with the next by "
        f"{correlation:.2f}), as when sensors drift or the surface changes. {days.total} days are "
        "too few to average that out, so the intervals may be too narrow: fit a longer period."
    )


def find_clusters(
    obs: Profiles,
    cluster: str | int,
    residuals: np.ndarray | None = None,
    first_hour: float | None = None,
) -> Clusters:
    """By "day", "record" or blocks of so many days. "auto" takes days if there are enough.

    A night shares its errors, so a day runs from one midday to the next, or from `first_hour`.
    Given `residuals` in error sizes, (records, sensors), "auto" takes blocks if errors last longer.
    """
    cluster = int(cluster) if isinstance(cluster, np.integer) else cluster
    if cluster in ("record", "none"):
        return Clusters(np.arange(len(obs)), "record")
    if cluster not in ("auto", "day") and not (isinstance(cluster, int) and cluster >= 1):
        raise InputError(
            f"unknown cluster {cluster!r}; give auto, day, record, none or a number of days"
        )
    days = _days(obs, cluster if isinstance(cluster, int) else 1, first_hour)
    if days is not None and days.total >= (_ENOUGH_DAYS if cluster == "auto" else 2):
        grows = cluster == "auto" and residuals is not None
        return _lasting_blocks(obs, days, residuals) if grows else days  # type: ignore[arg-type]
    lack = "no dates" if days is None else f"only {counted(days.total, days.unit)}"
    if cluster != "auto":
        raise InputError(
            f"the records have {lack}, so they cannot be clustered so; use `cluster=record`"
        )
    warning = (
        f"The records have {lack}, so each counts as independent: intervals may be too narrow. "
        f"Fit {_ENOUGH_DAYS} dated days or more."
    )
    return Clusters(np.arange(len(obs)), "record", warning)


def joined(parts: Sequence[Clusters]) -> Clusters:
    """The clusters of several towers, whose records stand one after another."""
    firsts = np.cumsum([0, *(part.total for part in parts)])
    number = np.hstack([part.number + first for part, first in zip(parts, firsts, strict=False)])
    unit = " or ".join(dict.fromkeys(part.unit for part in parts))
    return Clusters(number, unit, " ".join(dict.fromkeys(x.warning for x in parts if x.warning)))

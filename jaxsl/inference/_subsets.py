"""A fit repeated on subsets of its records, and the test of whether they differ."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxsl._core.errors import InputError
from jaxsl._core.text import counted
from jaxsl.closures._closure import Closure
from jaxsl.inference._options import Options
from jaxsl.inference._result import FitResult
from jaxsl.inference._screening import screen_each
from jaxsl.inference.assess._conclusion import Intervals, conclude
from jaxsl.inference.assess.checks._constants import differences, disagreement
from jaxsl.observations._profiles import Profiles
from jaxsl.observations._screen import Screen

By = str | ArrayLike | Mapping[str, ArrayLike]
Labels = dict[str, np.ndarray]

_QUARTERS = np.array(["NE", "SE", "SW", "NW", ""])
_FEWEST_RECORDS, _MOST_SUBSETS = 10, 60


def _labels(by: By, obs: Profiles) -> np.ndarray:
    """Text for each record; empty where it has no label."""
    import pandas as pd

    if isinstance(by, str):
        needs = {"sector": obs.wind_direction, "month": obs.time, "group": obs.groups}
        if by not in needs:
            raise InputError(f"by is {by!r}; give sector, month, side, group or a label a record")
        if (given := needs[by]) is None:
            lack = {"sector": "a wind direction", "month": "times", "group": "groups"}[by]
            raise InputError(f"`by={by}` needs {lack}; name that column in the site file")
        if by == "sector":
            return _QUARTERS[np.nan_to_num(given % 360 // 90, nan=4).astype(int) % 5]
        by = given.astype("datetime64[M]") if by == "month" else given
    if np.shape(by) != (len(obs),):  # type: ignore[arg-type]
        raise InputError(f"by must have one label for each of {len(obs)} records")
    return np.where(pd.isna(labels := np.asarray(by)), "", labels.astype(str))


def labelled(by: By | None, sites: Mapping[str, Profiles]) -> Labels | None:
    """Each site's labels, or None for the two sides. A mistake shows before any fitting."""
    if by is None or (isinstance(by, str) and by == "side"):
        return None
    if isinstance(by, Mapping) and by.keys() != sites.keys():
        raise InputError(f"by must give the labels of each site: {', '.join(sites)}")
    found = {k: _labels(by[k] if isinstance(by, Mapping) else by, obs) for k, obs in sites.items()}
    if (count := len(set(np.hstack(list(found.values()))))) > _MOST_SUBSETS:
        raise InputError(f"by makes {count} subsets; give at most {_MOST_SUBSETS} labels")
    return found


def _on_side(options: Options, side: str) -> Options:
    screen = options.screen or Screen()
    low = max(screen.min_zeta, 0.0) if side == "stable" else screen.min_zeta
    high = screen.max_zeta if side == "stable" else min(screen.max_zeta, 0.0)
    return dataclasses.replace(
        options, screen=dataclasses.replace(screen, min_zeta=low, max_zeta=high)
    )


def _parts(
    labels: Labels | None, sites: Mapping[str, Profiles]
) -> Iterator[tuple[str, dict[str, Profiles]]]:
    if labels is None:
        yield from ((side, dict(sites)) for side in ("unstable", "stable"))
        return
    for label in sorted(set(np.hstack(list(labels.values())).tolist()) - {""}):
        yield label, {k: sites[k][own == label] for k, own in labels.items() if label in own}


def with_subsets(
    result: FitResult,
    closure: Closure,
    sites: Mapping[str, Profiles],
    options: Mapping[str, Options],
    labels: Labels | None,
    cluster: str | int,
) -> FitResult:
    """Each subset has a site of its own, and its own curves and verdict."""
    subsets, warnings = {}, list(result.warnings)
    if labels and (lacking := sum(int(np.sum(own == "")) for own in labels.values())):
        warnings.append(f"No subset holds {counted(lacking, 'record')}, for want of a label.")
    for label, part in _parts(labels, sites):
        try:
            if (count := sum(map(len, part.values()))) < _FEWEST_RECORDS:
                raise InputError(f"it has only {counted(count, 'record')}")
            own = {k: options[k] if labels else _on_side(options[k], label) for k in part}
            own = {name: each.labelled(label) for name, each in own.items()}
            subsets[label] = conclude(closure, screen_each(closure, part, own), Intervals(cluster))
        except InputError as error:
            warnings.append(f"The subset {label} was not fitted: {error}.")
    tables = {label: own.parameters for label, own in subsets.items()}
    levels = differences(tables)
    # The roughness may well change with the wind or the season, but the closure should not.
    shared = {
        name: level for name, level in levels.items() if name in (*closure.constants, "ri_cr")
    }
    result = dataclasses.replace(
        result, subsets=subsets, differences=levels, warnings=tuple(warnings)
    )
    return result._with_findings(disagreement(tables, shared, "subsets"))

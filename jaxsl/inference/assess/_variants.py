"""The constants refitted under other choices that a careful user might have made."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxsl.inference._result import Variant, ZetaLimit
from jaxsl.inference._screening import Screened
from jaxsl.inference.assess._estimates import closure_estimates, fitted_site, site_estimates
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.model._parts import Role
from jaxsl.inference.model.terms._corrections import Gains
from jaxsl.inference.model.terms._cups import Cups
from jaxsl.inference.model.terms._divergence import Divergence
from jaxsl.inference.model.terms._fetch import Fetch
from jaxsl.inference.model.terms._radiation import Radiation
from jaxsl.inference.model.terms._rose import Rose
from jaxsl.inference.solve._descent import LOOSE, minimise_many
from jaxsl.inference.solve._problem import Point, Problem, Tower
from jaxsl.inference.solve._stages import Minimum, fitted_zeta
from jaxsl.observations._clusters import Clusters
from jaxsl.observations._levels import stacked
from jaxsl.observations._profiles import MEANS, Profiles, mean_over_levels

_ZETA_LIMITS = (0.25, 0.5, 1.0, 2.0, 5.0)
_UNSTABLE_LIMIT = -1.0
_KAPPAS = (0.35, 0.41)  # These span the published values, from Businger's to Dyer's.
_FEWEST_STABLE = 10
# Each variant holds the entries whose keys have any of these fields.
_WITHOUT: dict[str, list[dict[str, Any]]] = {
    "gains": [{"owner": Gains}],
    "displacement": [{"path": ("d",)}],
    "flux divergence": [{"owner": Divergence}, {"owner": Fetch}],
    "stall and overspeeding": [{"owner": Cups}],
    "radiation error": [{"owner": Radiation}],
    "roughness by direction": [{"owner": Rose}],
    "any nuisance term": [{"role": Role.FLAW}, {"owner": Gains}, {"owner": Rose}, {"path": ("d",)}],
}


def _up_to(limit: float) -> str:
    return f"z/L up to {limit:g}"


def _by_stability(minimum: Minimum) -> Iterator[tuple[str, Problem]]:
    problem, point, _ = minimum
    zeta = np.hstack([fitted_zeta(problem, point, i) for i in range(len(problem.towers))])
    counts = {len(zeta)}
    for limit in _ZETA_LIMITS:
        kept = zeta <= limit
        if kept.sum() not in counts and np.sum(kept & (zeta > 0)) >= _FEWEST_STABLE:
            counts.add(int(kept.sum()))
            yield _up_to(limit), problem.reweighted(kept)
    kept = zeta >= _UNSTABLE_LIMIT
    if not kept.all() and np.sum(kept & (zeta < 0)) >= _FEWEST_STABLE:
        yield f"z/L down to {_UNSTABLE_LIMIT:g}", problem.reweighted(kept)


def _without_level(tower: Tower, obs: Profiles, sign: int) -> Tower:
    """The tower without its highest (sign 1) or lowest level of each profile that has three."""
    heights, dropped = (
        mean_over_levels(stacked(obs, "z_").T),
        np.zeros(len(tower.records.observed), bool),
    )
    for name in MEANS:
        rows = tower.records.rows(name)
        if len(np.unique(own := np.round(np.log(heights[rows]), 1))) > 2:
            dropped[rows] = sign * own == np.max(sign * own)
    return (
        tower.with_records(precision=tower.records.precision * ~dropped[:, None])
        if dropped.any()
        else tower
    )


def _by_levels(problem: Problem, sites: Mapping[str, Screened]) -> Iterator[tuple[str, Problem]]:
    for word, sign in (("highest", 1), ("lowest", -1)):
        pairs = list(zip(problem.towers, sites.values(), strict=True))
        towers = tuple(_without_level(tower, own.obs, sign) for tower, own in pairs)
        if any(new is not old for new, old in zip(towers, problem.towers, strict=True)):
            yield f"without the {word} level", problem.replace(towers=towers)


def _by_constants(minimum: Minimum) -> Iterator[tuple[str, Problem]]:
    problem, search = minimum.problem, minimum.problem.search
    is_kappa = np.array([key.path == ("closure", "kappa") for key in problem.keys])
    if not (search.free & is_kappa).any():
        for kappa in _KAPPAS:
            if not math.isclose(math.log(kappa), problem.start[is_kappa][0]):
                yield (
                    f"kappa {kappa}",
                    problem.replace(search=search.holding(is_kappa, math.log(kappa))),
                )
    if problem.is_plain:
        return
    for label, likes in _WITHOUT.items():
        named = np.isin(
            np.arange(len(problem.keys)), [i for x in likes for i in problem.entries(**x)]
        )
        if (held := named & search.free & (search.prior_precision > 0)).any():
            yield f"without {label}", problem.replace(search=search.holding(held, 0.0))


def variants(
    minimum: Minimum, sites: Mapping[str, Screened], clusters: Clusters | None
) -> tuple[Variant, ...]:
    """The refits, under the error sizes of the main fit."""
    choices = [
        *_by_stability(minimum),
        *_by_levels(minimum.problem, sites),
        *_by_constants(minimum),
    ]

    def variant(label: str, problem: Problem, point: Point) -> Variant:
        is_quick = label in map(_up_to, _ZETA_LIMITS) and problem.count < 5000
        found, uncertainty = (
            Minimum(problem, point, minimum.held),
            Uncertainty(problem, point, clusters, is_quick),
        )
        first = next(iter(sites.values()))
        estimates = closure_estimates(found, first.obs, uncertainty, profile=False).values
        if len(sites) == 1:
            own = site_estimates(
                found, 0, first.obs, fitted_site(found, 0, first), uncertainty
            ).values
            estimates |= {name: own[name] for name in own.keys() & {"z0m"}}
        count = sum(np.count_nonzero(tower.records.weight) for tower in problem.towers)
        return Variant(label, int(count), estimates)

    starts = ((problem.replace(optimizer=None), minimum.point) for _, problem in choices)
    minima = minimise_many(starts, LOOSE, "variants")
    return tuple(variant(label, *own) for (label, _), own in zip(choices, minima, strict=True))


def zeta_limits(found: tuple[Variant, ...]) -> tuple[ZetaLimit, ...]:
    """Ri_cr against the largest z/L admitted."""
    limits = {_up_to(limit): limit for limit in _ZETA_LIMITS}
    rows = [row for row in found if row.choice in limits]
    return tuple(ZetaLimit(limits[x.choice], x.n_profiles, x.parameters["ri_cr"]) for x in rows)

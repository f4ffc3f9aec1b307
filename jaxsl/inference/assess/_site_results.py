"""A minimum as each site sees it, and the sites together."""

import dataclasses
import hashlib
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsl._core.json_values import plain
from jaxsl._core.status import Status
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import PRESETS
from jaxsl.closures._presets import closure as published
from jaxsl.inference._result import FitResult
from jaxsl.inference._retrieval import summarise
from jaxsl.inference._screening import Screened
from jaxsl.inference.assess._estimates import (
    entry_estimates,
    fitted_closure,
    fitted_site,
    of_role,
    site_estimates,
)
from jaxsl.inference.assess._sensors import (
    misfits_of,
    rate_sensors,
    residuals_of,
    spiked_records,
    worst_first,
)
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.assess.checks._blunders import blunders
from jaxsl.inference.assess.checks._own import findings_of_parts
from jaxsl.inference.assess.checks._residuals import site_findings
from jaxsl.inference.model._estimate import Estimate, Finding
from jaxsl.inference.model._parts import Role
from jaxsl.inference.model._site import Site
from jaxsl.inference.solve._descent import has_converged
from jaxsl.inference.solve._stages import Minimum
from jaxsl.observations._clusters import Clusters
from jaxsl.observations._errors import KINDS, Errors
from jaxsl.observations._gradients import largest_richardson
from jaxsl.observations._levels import stacked
from jaxsl.observations._screen import Screening, top_height


def _settings(start: Closure, screened: Screened, minimum: Minimum, number: int) -> dict[str, Any]:
    options, obs, free = screened.options, screened.with_dead_fluxes, minimum.problem.search.free
    named = of_role(minimum.problem, number, Role.CLOSURE, Role.GROUND, Role.OWN)
    values = np.nan_to_num(np.hstack([stacked(obs), stacked(obs, "z_")]), nan=np.inf)
    settings = {
        "source": obs.source,
        "data_sha256": hashlib.sha256(values.astype("<f8").tobytes()).hexdigest(),
        "free": [name for name, i in named.items() if free[i] or minimum.held[i]],
        "start_is_published": start.name in PRESETS
        and start.constants == published(start.name).constants,
        "loss": options.loss,
        "offsets": options.offsets,
        "gains": options.flaws is not None if options.gains is None else options.gains,
        "nuisance": options.flaws or False,
        "assumed_errors": options.errors,
        "bounds": dict(options.bounds or {}),
        "priors": {name: own[-2:] for name, own in (options.priors or {}).items()},
        "screen": options.screen,
        "optimizer": "gauss_newton" if options.optimizer is None else "given",
        "steps": minimum.point.steps,
    }
    return dict(plain(settings))


def site_result(
    start: Closure,
    screened: Screened,
    minimum: Minimum,
    number: int,
    constants: Mapping[str, Estimate],
    uncertainty: Uncertainty | None,
    shown: Minimum | None = None,
) -> FitResult:
    """One site's result, with the closure's `constants` but no finding yet.

    The site and its sensors come from `minimum`, and the closure and the records from `shown`.
    """
    problem, obs, shown = minimum.problem, screened.obs, shown or minimum
    tower, each = shown.problem.towers[number], shown.point.records[number]
    site = fitted_site(minimum, number, screened)
    own = site_estimates(minimum, number, obs, site, uncertainty).values
    corrections, nuisance = (
        entry_estimates(minimum, of_role(problem, number, role), obs, uncertainty).values
        for role in (Role.SENSOR, Role.FLAW)
    )
    sizes = dict(zip(tower.records.kind_names, tower.sizes.tolist(), strict=True))
    errors = Errors(
        **{kind: sizes.pop(kind) for kind in KINDS}, estimate=tower.estimated[0], extra=sizes
    )
    status = np.where(each.converged, Status.OK, Status.NOT_CONVERGED)
    model, height = (
        shown.problem.model_at(shown.point.vector, number),
        top_height(obs) + obs.d - site.d,
    )
    residuals = residuals_of(shown, number)
    return FitResult(
        closure=fitted_closure(shown, start),
        converged=bool(has_converged(problem, minimum.point)),
        n_profiles=len(obs),
        parameters={k: v for k, v in constants.items() if k != "ri_cr"}
        | own
        | {"ri_cr": constants["ri_cr"]},
        correlation={},
        start={name: float(value) for name, value in start.constants.items()},
        site=site,
        errors=errors,
        cost=float(shown.point.cost),
        screening=screened.screening,
        sensors=rate_sensors(obs, minimum, number, corrections if uncertainty else {}),
        largest_ri=largest_richardson(obs, spiked_records(minimum, number)),
        sensitivity=(),
        warnings=(),
        settings=_settings(start, screened, shown, number),
        observations=obs,
        records=summarise(
            model,
            tower.records,
            each,
            status,
            height,
            np.float64(problem.tail),
            tower.sizes,
            errors.estimate,
        ),
        residuals={name: residuals[:, tower.records.rows(name)] for name in obs.sensors},
        nuisance=nuisance,
    )


def findings_at_site(
    result: FitResult,
    screened: Screened,
    minimum: Minimum,
    number: int,
    clusters: Clusters,
    uncertainty: Uncertainty | None,
) -> list[Finding]:
    """What the observations show by themselves, and then what the fit shows."""
    obs = screened.with_dead_fluxes
    # A blunder can drive the displacement anywhere, so only a plausible one is believed.
    d = np.clip(result.site.d, obs.d, max(obs.d, 0.5 * np.nanmin(obs.z_wind)))
    found = blunders(obs.replace(d=float(d)), screened.options.screen)
    found += site_findings(result, misfits_of(minimum, number), clusters)
    return [*found, *findings_of_parts(result._with_findings(found), minimum, number, uncertainty)]


def total_screening(sites: Mapping[str, Screening]) -> Screening:
    """What was left out at all sites together."""
    if "" in sites:
        return sites[""]

    def total(field: str) -> dict[str, int]:
        return dict(sum((Counter(getattr(own, field)) for own in sites.values()), Counter()))

    sensors = {
        f"{site}.{name}": why for site, own in sites.items() for name, why in own.sensors.items()
    }
    return Screening(
        sum(own.n_records for own in sites.values()), total("records"), total("values"), sensors
    )


def of_all_sites(results: Mapping[str, FitResult]) -> FitResult:
    """The fields that sum over sites or name them; the rest are filled in later."""
    if "" in results:
        return results[""]
    first = next(iter(results.values()))

    def named(field: Any) -> dict[str, Any]:
        return {f"{site}.{k}": v for site, own in results.items() for k, v in field(own).items()}

    sensors = named(lambda own: {sensor.name: sensor for sensor in own.sensors})
    sources = "; ".join(
        f"{site}: {own.settings['source']}".strip(": ") for site, own in results.items()
    )
    hashes = "".join(own.settings["data_sha256"] for own in results.values())
    return dataclasses.replace(
        first,
        n_profiles=sum(own.n_profiles for own in results.values()),
        site=Site(z0m=None),
        screening=total_screening({site: own.screening for site, own in results.items()}),
        sensors=worst_first([dataclasses.replace(own, name=name) for name, own in sensors.items()]),
        largest_ri=float(np.fmax.reduce([own.largest_ri for own in results.values()])),
        settings=first.settings
        | {"source": sources, "data_sha256": hashlib.sha256(hashes.encode()).hexdigest()},
        nuisance=named(lambda own: own.nuisance),
        observations=None,
        records=None,
        residuals=None,
    )

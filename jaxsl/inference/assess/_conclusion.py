"""From a minimum to a result: intervals, then findings, then the record of what was done."""

import dataclasses
import hashlib
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl._core.json_values import plain
from jaxsl._core.status import Status
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import PRESETS
from jaxsl.closures._presets import closure as published
from jaxsl.inference._result import FitResult
from jaxsl.inference._retrieval import summarise
from jaxsl.inference._screening import Screened
from jaxsl.inference.assess._bootstrap import bootstrap
from jaxsl.inference.assess._critical import largest_richardson, ri_cr_at
from jaxsl.inference.assess._estimates import (
    Estimates,
    closure_estimates,
    entry_estimates,
    fitted_closure,
    fitted_site,
    of_role,
    site_estimates,
    with_bootstrap,
)
from jaxsl.inference.assess._sensors import (
    misfits_of,
    rate_sensors,
    residuals_of,
    spiked_records,
    worst_first,
)
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.assess._variants import variants, zeta_limits
from jaxsl.inference.assess.checks._blunders import blunders
from jaxsl.inference.assess.checks._constants import disagreement, rejected_form, unusual_constants
from jaxsl.inference.assess.checks._own import findings_of_parts
from jaxsl.inference.assess.checks._residuals import site_findings
from jaxsl.inference.assess.checks._second_minimum import second_minimum
from jaxsl.inference.model._estimate import Estimate, Finding
from jaxsl.inference.model._parts import Role
from jaxsl.inference.model._site import Site
from jaxsl.inference.solve._descent import has_converged
from jaxsl.inference.solve._stages import Minimum
from jaxsl.observations._clusters import Clusters, find_clusters, joined
from jaxsl.observations._errors import KINDS, Errors
from jaxsl.observations._levels import stacked
from jaxsl.observations._screen import Screening, top_height

_NOT_CONVERGED = Finding(
    "not_converged",
    "The fit did not converge: do not quote it. Screen more, or free less.",
    "unsound",
)


class Intervals(NamedTuple):
    """The options of `fit` that decide the intervals; see there."""

    cluster: str | int
    bootstrap: int
    sensitivity: bool
    seed: int


def _settings(start: Closure, screened: Screened, minimum: Minimum, number: int) -> dict[str, Any]:
    options, obs, free = screened.options, screened.with_dead_sensors, minimum.problem.search.free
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
) -> FitResult:
    """One site's result, with the closure's `constants` but no finding yet."""
    problem, point, obs = minimum.problem, minimum.point, screened.obs
    tower, each, site = (
        problem.towers[number],
        point.records[number],
        fitted_site(minimum, number, screened),
    )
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
    model, height = problem.model_at(point.vector, number), top_height(obs) + obs.d - site.d
    residuals = residuals_of(minimum, number)
    return FitResult(
        closure=fitted_closure(minimum, start),
        converged=bool(has_converged(problem, point)),
        n_profiles=len(obs),
        parameters={k: v for k, v in constants.items() if k != "ri_cr"}
        | own
        | {"ri_cr": constants["ri_cr"]},
        correlation={},
        start={name: float(value) for name, value in start.constants.items()},
        site=site,
        errors=errors,
        cost=float(point.cost),
        screening=screened.screening,
        sensors=rate_sensors(obs, minimum, number, corrections if uncertainty else {}),
        largest_ri=largest_richardson(obs, spiked_records(minimum, number)),
        sensitivity=(),
        warnings=(),
        settings=_settings(start, screened, minimum, number),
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
    obs = screened.with_dead_sensors
    # A blunder can drive the displacement anywhere, so only a plausible one is believed.
    d = np.clip(result.site.d, obs.d, max(obs.d, 0.5 * np.nanmin(obs.z_wind)))
    return [
        *blunders(obs.replace(d=float(d))),
        *site_findings(result, misfits_of(minimum, number), clusters),
        *findings_of_parts(result, minimum, number, uncertainty),
    ]


def _noting_extrapolation(ri_cr: Estimate, largest: float) -> Estimate:
    if not (ri_cr.determined and ri_cr.stderr and ri_cr.value > largest):
        return ri_cr
    note = f"an extrapolation of the form: the largest Ri observed is {largest:.3g}"
    return dataclasses.replace(ri_cr, note=note)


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


def _of_all_sites(results: Mapping[str, FitResult]) -> FitResult:
    """The fields that sum over sites or name them; the rest are filled in later."""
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


def _clusters(screened: Screened, minimum: Minimum, number: int, cluster: str | int) -> Clusters:
    """Only the model with nuisance terms lets its clusters grow."""
    is_plain = minimum.problem.towers[number].is_plain
    return find_clusters(screened.obs, cluster, None if is_plain else misfits_of(minimum, number))


def own_constants(screened: Screened, minimum: Minimum, cluster: str | int) -> dict[str, Estimate]:
    """The closure's constants and Ri_cr at one site, fitted alone."""
    clusters = None if cluster == "none" else _clusters(screened, minimum, 0, cluster)
    return closure_estimates(minimum, screened.obs, Uncertainty(*minimum[:2], clusters)).values


def conclude(
    start: Closure,
    sites: Mapping[str, Screened],
    minimum: Minimum,
    intervals: Intervals,
    alone: dict[str, dict[str, Estimate]],
) -> FitResult:
    """The result of a fit that began at the closure `start`. A single site has the name ""."""
    problem, point, _ = minimum
    by_site = [
        _clusters(own, minimum, i, intervals.cluster) for i, own in enumerate(sites.values())
    ]
    clusters = joined(by_site)
    correlated = None if intervals.cluster == "none" else clusters
    uncertainty = Uncertainty(problem, point, correlated)
    shared = closure_estimates(minimum, next(iter(sites.values())).obs, uncertainty)
    findings, shared.values["ri_cr"] = rejected_form(minimum, uncertainty, shared.values["ri_cr"])
    findings += [_NOT_CONVERGED] * (not has_converged(problem, point))
    findings += second_minimum(minimum, shared.values)
    findings += [*unusual_constants(start.name, shared.values), *disagreement(alone)]

    results, estimates, everywhere = {}, Estimates({}, {}), list(findings)
    for number, (name, screened) in enumerate(sites.items()):
        result = site_result(start, screened, minimum, number, shared.values, uncertainty)
        result = result._with_findings(everywhere)
        own = findings_at_site(result, screened, minimum, number, by_site[number], uncertainty)
        results[name], prefix = result._with_findings(own), f"{name}." * bool(name)
        findings += [
            dataclasses.replace(f, message=f"{name}: " * bool(name) + f.message) for f in own
        ]
        found = site_estimates(minimum, number, screened.obs, result.site, uncertainty)
        estimates.values.update({prefix + key: value for key, value in found.values.items()})
        estimates.slopes.update({prefix + key: value for key, value in found.slopes.items()})
    result = results[""] if "" in results else _of_all_sites(results)

    ri_cr = _noting_extrapolation(shared.values.pop("ri_cr"), result.largest_ri)
    estimates = Estimates(
        shared.values | estimates.values | {"ri_cr": ri_cr}, shared.slopes | estimates.slopes
    )
    if intervals.bootstrap:
        vectors = bootstrap(problem, uncertainty, clusters, intervals.bootstrap, intervals.seed)
        estimates = with_bootstrap(minimum, estimates, vectors)
    refits = variants(minimum, sites, correlated) if intervals.sensitivity else ()
    determined = {
        k: estimates.slopes[k]
        for k, v in estimates.values.items()
        if k in estimates.slopes and v.determined
    }
    how = {"cluster": clusters.unit if correlated else "none", "n_clusters": clusters.total}
    result = dataclasses.replace(
        result,
        parameters=estimates.values,
        correlation=uncertainty.correlation(determined),
        start=result.start | {"ri_cr": ri_cr_at(problem, problem.start)[0]},
        variants=refits,
        sensitivity=zeta_limits(refits) if "ri_cr" in estimates.slopes else (),
        settings=result.settings | how | {"bootstrap": intervals.bootstrap, "seed": intervals.seed},
        sites={name: own for name, own in results.items() if name},
        own_constants=alone,
        _minimum=minimum._replace(
            problem=problem.replace(progress=None, mesh=None, optimizer=None)
        ),
    )
    return dataclasses.replace(result, findings=(), warnings=())._with_findings(findings)

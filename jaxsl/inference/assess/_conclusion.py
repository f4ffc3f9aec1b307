"""From a minimum to a result: the curves, then the intervals, then the findings."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import FREE
from jaxsl.inference._curves import CriticalRi
from jaxsl.inference._result import FitResult, Variant
from jaxsl.inference._screening import Begun, Screened
from jaxsl.inference.assess._bootstrap import bootstrap
from jaxsl.inference.assess._critical import ri_cr_at, under_evidence
from jaxsl.inference.assess._estimates import (
    closure_estimates,
    fitted_closure,
    fitted_site,
    site_estimates,
    with_bootstrap,
)
from jaxsl.inference.assess._free_fit import FreeFit, Rejection
from jaxsl.inference.assess._measurement import allowing_for_form, free_fit, measure
from jaxsl.inference.assess._sensors import misfits_of
from jaxsl.inference.assess._site_results import findings_at_site, of_all_sites, site_result
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.assess._variants import variants, zeta_limits
from jaxsl.inference.assess.checks._constants import (
    differences,
    disagreement,
    rejected_form,
    unusual_constants,
)
from jaxsl.inference.assess.checks._second_minimum import second_minimum
from jaxsl.inference.model._advice import advice
from jaxsl.inference.model._estimate import Estimate, Finding
from jaxsl.inference.solve._descent import has_converged
from jaxsl.inference.solve._free_sides import moved_to, side_of
from jaxsl.inference.solve._objective import COLD_STEPS, evaluate
from jaxsl.inference.solve._restarts import restart_records
from jaxsl.inference.solve._stages import Minimum, Stage
from jaxsl.observations._clusters import Clusters, find_clusters, joined
from jaxsl.observations._screen import Screen

_NOT_CONVERGED = Finding(
    "not_converged",
    "The fit did not converge: do not quote it. Screen more, or free less.",
    "unsound",
)


class Intervals(NamedTuple):
    """The options of `fit` that decide the intervals; see there."""

    cluster: str | int
    bootstrap: int = 0
    sensitivity: bool = False
    seed: int = 0
    curves: bool = True  # A fit that only serves to find the site has no use for them.

    def by_site(self, sites: Mapping[str, Screened], minimum: Minimum) -> list[Clusters]:
        """Only the model with nuisance terms lets its clusters grow."""
        pairs = enumerate(zip(sites.values(), minimum.problem.towers, strict=True))
        return [
            find_clusters(own.obs, self.cluster, None if tower.is_plain else misfits_of(minimum, i))
            for i, (own, tower) in pairs
        ]

    def correlated(self, sites: Mapping[str, Screened], minimum: Minimum) -> Clusters | None:
        return None if self.cluster == "none" else joined(self.by_site(sites, minimum))


def critical_ri(begun: Begun, free: FreeFit, intervals: Intervals) -> CriticalRi:
    """The records that a limit on z/L removed still count."""
    if begun.uncut is None:
        return free.critical()
    whole = begun.uncut.course.minimum
    return free_fit(whole, intervals.correlated(begun.uncut.sites, whole)).critical()


class _Constants(NamedTuple):
    """What one minimum says of the closure's constants and of the sites'."""

    uncertainty: Uncertainty
    values: dict[str, Estimate]
    correlation: dict[str, dict[str, float]]
    variants: tuple[Variant, ...]


def _constants(
    minimum: Minimum, sites: Mapping[str, Screened], intervals: Intervals, profile: bool
) -> _Constants:
    clusters = intervals.correlated(sites, minimum)
    uncertainty = Uncertainty(*minimum[:2], clusters)
    found = closure_estimates(minimum, next(iter(sites.values())).obs, uncertainty, profile)
    for number, (name, own) in enumerate(sites.items()):
        site = fitted_site(minimum, number, own)
        more = site_estimates(minimum, number, own.obs, site, uncertainty)
        prefix = f"{name}." * bool(name)
        found.values.update({prefix + key: value for key, value in more.values.items()})
        found.slopes.update({prefix + key: slope for key, slope in more.slopes.items()})
    found.values["ri_cr"] = found.values.pop("ri_cr")
    if intervals.bootstrap:
        days, count = clusters or joined(intervals.by_site(sites, minimum)), intervals.bootstrap
        vectors = bootstrap(minimum.problem, uncertainty, days, count, intervals.seed)
        found = with_bootstrap(minimum, found, vectors)
    told = {
        k: found.slopes[k] for k, v in found.values.items() if k in found.slopes and v.determined
    }
    refits = variants(minimum, sites, clusters) if intervals.sensitivity else ()
    return _Constants(uncertainty, found.values, uncertainty.correlation(told), refits)


def _overlaid(first: _Constants, second: _Constants, names: list[str]) -> _Constants:
    """The first, with all that the second says of the constants named."""

    def chosen(table: Mapping[str, Estimate]) -> dict[str, Estimate]:
        return {name: table[name] for name in names if name in table}

    others = {row.choice: chosen(row.parameters) for row in second.variants}
    refits = [
        dataclasses.replace(
            row,
            parameters={k: v for k, v in row.parameters.items() if k not in names}
            | others.get(row.choice, {}),
        )
        for row in first.variants
    ]
    inner = {a: row for a, row in second.correlation.items() if a in names}
    correlation = {
        a: {b: inner[a][b] if a in inner and b in inner else x for b, x in row.items()}
        for a, row in first.correlation.items()
    }
    values = first.values | chosen(second.values)
    return _Constants(second.uncertainty, values, correlation, tuple(refits))


def _combined(minimum: Minimum, guarded: Minimum) -> Minimum:
    """The closure as given, with its records solved at the guarded fit's values of all it fits."""
    problem, point, held = moved_to(minimum, guarded)
    point = evaluate(problem, point.vector, point.unknowns, COLD_STEPS)
    point = restart_records(problem, point)._replace(steps=minimum.point.steps)
    return Minimum(problem, point, held)


def _moved(rejected: list[str], before: _Constants, after: _Constants) -> tuple[str, ...]:
    """Say so, where a result's constants are not those of `calibrate`."""
    changes = [
        f"{name} {before.values[name].value:.3g}"
        for name, now in after.values.items()
        if abs(now.value - before.values[name].value) > 0.3 * now.stderr
    ]
    return (
        f"So that the {' and '.join(rejected)} side cannot bend them, the site and any other side "
        "were fitted with the free form in its place."
        + f" Without that, as in calibrate, they give {', '.join(changes[:6])}."
        * bool(changes),
    )


def _own_constants(begun: Begun, intervals: Intervals) -> dict[str, dict[str, Estimate]]:
    """Of several sites, the closure's constants and Ri_cr at each, fitted alone."""
    found = {}
    for name in filter(None, begun.sites):
        minimum, own = begun.alone[name].until(Stage.DONE).minimum, begun.sites[name]
        uncertainty = Uncertainty(*minimum[:2], intervals.correlated({name: own}, minimum))
        found[name] = closure_estimates(minimum, own.obs, uncertainty).values
    return found


def conclude(start: Closure, begun: Begun, intervals: Intervals) -> FitResult:
    """The result of a fit that began at the closure `start`. A single site has the name ""."""
    sites, minimum = begun.sites, begun.course.until(Stage.DONE).minimum
    problem, first = minimum.problem, next(iter(sites.values()))
    curves, rejected, guarded = None, dict[str, Rejection](), None
    if intervals.curves:
        free, rejected, guarded = measure(minimum, intervals.correlated(sites, minimum))
        curves = free.curves(critical_ri(begun, free, intervals))
    is_open = "stable" in rejected or (
        curves is not None and curves.critical.answer == "still rises"
    )
    found = own = _constants(minimum, sites, intervals, not (is_open or guarded))
    trusted, shown, warnings = minimum, minimum, tuple[str, ...]()
    if guarded:
        other = _constants(guarded, sites, intervals, not is_open)
        is_kept = "stable" not in rejected and start.stable is not None
        found = _overlaid(own, other, [name for name in other.values if is_kept or name != "ri_cr"])
        trusted, shown = guarded, _combined(minimum, guarded)
        warnings = _moved(list(rejected), own, found)
    elif curves:
        found = own._replace(values=allowing_for_form(own.values, minimum, free))

    # A side that the data reject takes any values, and the finding on its form says why.
    doubted = [key.name for key in problem.keys if side_of(key) in rejected]
    doubted += ["ri_cr"] * is_open
    sound = {name: value for name, value in found.values.items() if name not in doubted}
    converged = all(has_converged(*each[:2]) for each in (minimum, trusted))
    alone = _own_constants(begun, intervals)
    findings = list(rejected_form(fitted_closure(shown, start), curves, rejected)) if curves else []
    findings += [_NOT_CONVERGED] * (not converged)
    if "stable" not in rejected:
        cure = advice(first.obs, first.options.screen or Screen(), "max_height")
        findings += second_minimum(trusted, sound, cure)
    levels = differences(alone)
    findings += [*unusual_constants(start.name, sound), *disagreement(alone, levels, "sites")]

    def with_evidence(table: dict[str, Estimate]) -> dict[str, Estimate]:
        # With no evidence either way, the caller's own priors may still close the interval.
        stable = [i for i, key in enumerate(problem.keys) if side_of(key) == "stable"]
        has_priors = problem.search.derived or problem.search.prior_precision[stable].any()
        if (
            not curves
            or "ri_cr" not in table
            or (has_priors and not is_open and start.name != FREE)
        ):
            return table
        return table | {
            "ri_cr": under_evidence(table["ri_cr"], curves.critical, "stable" in rejected)
        }

    parameters, by_site = with_evidence(found.values), intervals.by_site(sites, trusted)
    shared = {k: v for k, v in parameters.items() if k.startswith("ri_cr") or k in start.constants}
    results, everywhere = {}, list(findings)
    for number, (name, screened) in enumerate(sites.items()):
        result = site_result(start, screened, trusted, number, shared, found.uncertainty, shown)
        result = dataclasses.replace(result, curves=curves, converged=converged)
        result = result._with_findings(everywhere)
        here = findings_at_site(
            result, screened, trusted, number, by_site[number], found.uncertainty
        )
        results[name] = result._with_findings(here)
        findings += [
            dataclasses.replace(x, message=f"{name}: " * bool(name) + x.message) for x in here
        ]

    refits = tuple(
        dataclasses.replace(x, parameters=with_evidence(x.parameters)) for x in found.variants
    )
    result, days = of_all_sites(results), joined(by_site)
    how = {
        "cluster": "none" if intervals.cluster == "none" else days.unit,
        "n_clusters": days.total,
    }
    return dataclasses.replace(
        result,
        parameters=parameters,
        correlation=found.correlation,
        start=result.start | {"ri_cr": ri_cr_at(problem, problem.start)[0]},
        variants=refits,
        sensitivity=zeta_limits(refits) if 0 < parameters["ri_cr"].stderr < math.inf else (),
        settings=result.settings | how | {"bootstrap": intervals.bootstrap, "seed": intervals.seed},
        sites={name: own for name, own in results.items() if name},
        own_constants={name: with_evidence(own) for name, own in alone.items()},
        differences=levels,
        findings=(),
        warnings=warnings,
        _minimum=minimum.portable(),
        _guarded=guarded and guarded.portable(),
    )._with_findings(findings)

"""A fit's numbers as text, the same in the terminal and in the report."""

import math
import re
from collections.abc import Mapping

from jaxsl._core.text import TextTable
from jaxsl.inference._result import FitResult
from jaxsl.inference.model._estimate import Estimate
from jaxsl.observations._errors import kind_of, sizes_by_kind

_UNITS = {
    "wind": "m/s",
    "theta": "K",
    "q": "kg/kg",
    "ustar": "m/s",
    "wtheta": "K m/s",
    "wq": "kg/kg m/s",
    "theta_surface": "K",
    "q_surface": "kg/kg",
    "sigma_w": "m/s",
    "sigma_theta": "K",
}
_LENGTH = re.compile(r"(.*\.)?(z0[mhq](\[.*\])?|displacement)")
_TERM_UNITS = {"stress_gradient": " (in 10 m)", "stall": " (m2/s2)", "radiation": " (s^0.5/m^0.5)"}
_MEANINGS = {
    "sound": "no check found a fault",
    "doubtful": "read the findings before you quote the constants",
    "unsound": "do not use the constants",
}


def _table(header: list[str], rows: list[list[str]]) -> TextTable:
    return TextTable(header, rows).without_empty_columns()


def number(value: float | None, digits: int = 3) -> str:
    """Empty if undefined."""
    if value is None or math.isnan(value):
        return ""
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}"


def span(interval: tuple[float, float] | None) -> str:
    """An interval, which may be open."""
    if interval is None or interval[0] == interval[1]:
        return ""
    low, high = interval
    if math.isinf(high):
        return f"above {number(low)}" if low > 0 else ""
    return f"{number(low)} to {number(high)}"


def _value(estimate: Estimate) -> str:
    if math.isinf(estimate.value):
        return "none"
    return number(estimate.value) if estimate.determined else "undetermined"


def verdict(result: FitResult) -> str:
    """The verdict and what it means."""
    return f"{result.verdict.capitalize()}: {_MEANINGS[result.verdict]}"


def other_warnings(result: FitResult) -> list[str]:
    """The warnings that are not findings."""
    return [text for text in result.warnings if text not in {f.message for f in result.findings}]


def _with_interval(estimate: Estimate | None) -> str:
    if estimate is None:
        return ""
    if math.isinf(estimate.interval[1]) and 0 < estimate.interval[0] < math.inf:
        return span(estimate.interval)
    interval = span(estimate.interval) * estimate.determined
    return _value(estimate) + f" ({interval})" * bool(interval)


def _side_by_side(title: str, rows: Mapping[str, Mapping[str, Estimate]]) -> TextTable:
    names = list(dict.fromkeys(name for row in list(rows.values())[1:] for name in row))
    cells = [
        [label, *(_with_interval(row.get(name)) for name in names)] for label, row in rows.items()
    ]
    return _table([title, *names], cells if names else [])


def variants(result: FitResult) -> TextTable:
    """Every constant under other choices."""
    rows = {f"{row.choice}; {row.n_profiles} records": row.parameters for row in result.variants}
    rows = {
        label.removesuffix(f"; {result.n_profiles} records"): row for label, row in rows.items()
    }
    return _side_by_side("choice", {"as fitted": result.parameters} | rows)


def ranges(result: FitResult) -> dict[str, str]:
    """By constant, the least and the greatest of its determined values under other choices."""
    found = {}
    for name, own in result.parameters.items():
        others = [row.parameters.get(name) for row in result.variants]
        if own.determined and (
            values := [each.value for each in others if each and each.determined]
        ):
            found[name] = span((min(own.value, *values), max(own.value, *values)))
    return found


def own_constants(result: FitResult) -> TextTable:
    """Each site's constants when it is fitted alone, under the pooled ones."""
    return _side_by_side("site", {"all together": result.parameters} | result.own_constants)


def nuisance(result: FitResult) -> TextTable:
    """The constants of the nuisance terms."""
    rows = [
        [
            name + _TERM_UNITS.get(name.rpartition(".")[2], ""),
            number(p.value, 2),
            number(p.stderr, 2).replace("inf", ""),
        ]
        for name, p in result.nuisance.items()
    ]
    return _table(["term", "fitted", "standard error"], rows)


def definition(result: FitResult) -> str:
    """Each side's formula, from the first paragraph of its own description, and the constants."""
    closure = result.closure
    sides = {"both sides": closure.unstable}
    if closure.stable is not None:
        sides = {"unstable": closure.unstable, "stable": closure.stable}
    lines = []
    for name, side in sides.items():
        paragraph = (type(side).__doc__ or type(side).__name__).split("\n\n")[0]
        lines.append(f"{name}: {' '.join(paragraph.split())}")
    return "\n".join(
        [*lines, ", ".join(f"{k} = {float(v):.4g}" for k, v in closure.constants.items())]
    )


def settings(result: FitResult) -> TextTable:
    """What another person needs to repeat the fit."""

    def text(value: object) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{k} {text(v)}" for k, v in value.items() if v not in (None, [], {}))
        return " ".join(map(text, value)) if isinstance(value, list) else str(value)

    rows = [[name, text(value)] for name, value in result.settings.items() if value is not None]
    return _table(["setting", "value"], [row for row in rows if row[1]])


def headline(result: FitResult) -> str:
    """What was fitted to what."""
    settings = result.settings
    text = (
        f"{result.closure.name} fitted to {result.n_profiles} of {result.screening.n_records} "
        f"records: {'converged' if result.converged else 'NOT converged'}"
    )
    if "cluster" not in settings:
        return text
    if settings["cluster"] == "none":
        return f"{text}; textbook intervals"
    return f"{text}; intervals clustered by {settings['cluster']} ({settings['n_clusters']})"


def constants(result: FitResult) -> TextTable:
    """The estimates beside the values that the fit began with."""
    others = ranges(result)
    rows = [
        [
            f"{name} (m)" if _LENGTH.fullmatch(name) else name,
            _value(p),
            span(p.interval),
            span(p.bootstrap_interval),
            others.get(name, ""),
            number(result.start.get(name)).replace("inf", "none"),
            p.note,
        ]
        for name, p in result.parameters.items()
    ]
    origin = "published" if result.settings.get("start_is_published", True) else "start"
    return _table(
        ["constant", "fitted", "95 % interval", "bootstrap", "other choices", origin, "note"], rows
    )


def sensitivity(result: FitResult) -> TextTable:
    """Ri_cr against the largest zeta admitted."""
    rows = [(number(row.max_zeta), row.n_profiles, row.ri_cr) for row in result.sensitivity]
    rows += [("all", result.n_profiles, result.parameters["ri_cr"])] * bool(rows)
    cells = [
        [limit, str(count), _value(ri_cr), span(ri_cr.interval)] for limit, count, ri_cr in rows
    ]
    return _table(["zeta up to", "records", "Ri_cr", "95 % interval"], cells)


def correlations(result: FitResult) -> TextTable:
    """Between the determined constants."""
    rows = [
        [name, *(f"{x:+.2f}" for x in row.values())] for name, row in result.correlation.items()
    ]
    return TextTable(["", *result.correlation], rows)


def sensors(result: FitResult, most: int | None = None) -> TextTable:
    """The worst first."""
    rows, gains = [], set(result.site.gains)
    gains |= {f"{site}.{name}" for site, own in result.sites.items() for name in own.site.gains}
    for s in result.sensors[:most]:
        unit, found = _UNITS.get(kind_of(s.variable), ""), s.correction
        correction = "" if found is None else f"{number(found.value)} +- {number(found.stderr, 2)}"
        is_gain = s.name in gains
        rows.append(
            [
                s.name,
                str(s.count),
                f"{s.misfit:.2f}",
                f"{s.outliers:.0%}",
                f"{number(s.bias, 2)} {unit}",
            ]
            + (["", correction] if is_gain else [correction and f"{correction} {unit}", ""])
        )
    return _table(["sensor", "values", "misfit", "outliers", "bias", "offset", "gain"], rows)


def error_sizes(result: FitResult) -> str:
    """Those of the variables in use."""
    used, parts = {kind_of(sensor.variable) for sensor in result.sensors}, []
    for kind, (constant, share) in sizes_by_kind(result.errors).items():
        size = f"{kind} {constant:.2g} {_UNITS.get(kind, '')}".rstrip()
        parts += [size + f" + {100 * share:.2g} %" * (share > 0)] * (kind in used)
    return f"Error sizes ({'estimated' if result.errors.estimate else 'given'}): {', '.join(parts)}"

"""Leave out the values that flags reject, and missing-value codes that no list has named."""

import re

import numpy as np

from jaxsl.io.meanings._column import Column
from jaxsl.io.tables._cf import DOUBTING, REJECTING, fails
from jaxsl.io.tables._site import SiteKeys
from jaxsl.io.tables._table import FileTable
from jaxsl.io.tables._times import cell_texts
from jaxsl.io.tables._units import WINDS

_CODE = re.compile(r"-?(\d)\1+(\.\1+)?")
_NINES = re.compile(r"-9(\.9+)?|-?99(\.9+)?")
# These change by less than the widest step, in degrees or any usual unit of speed.
_NARROW = (*WINDS, "wind_w", "air_temperature", "sea_temperature", "sonic_temperature", "dew_point")
_WIDEST_STEP = 20.0
_FLAG_NAMES = ("{}_qc", "qc_{}", "{}_flag", "flag_{}", "{}_qc_flag", "{}_qf", "{}_quality")
# In these, a value such as 222 is as likely as any other.
_WIDE = ("shortwave", "longwave", "longitude", "boundary_layer_height", "speed_of_sound")


def _rejected(table: FileTable, flag: str, rule: dict) -> np.ndarray:
    """The rows that a flag rejects. A missing flag rejects nothing."""
    if flag in rule.get("tests", ()):
        return fails(table.numbers(flag), rule["tests"][flag])
    listed = rule.get("discard", rule.get("keep", [0]))
    if any(isinstance(value, str) for value in listed):
        values, listed = cell_texts(table.frame[flag]), [*map(str, listed)]
        present = values != ""
    else:
        values = table.numbers(flag)
        present = np.isfinite(values)
    if rule.get("scales") and not rule.keys() & {"keep", "discard"}:
        highest = values[present].max(initial=0)
        return values >= next((top for top in rule["scales"] if top >= highest), rule["scales"][-1])
    return present & np.isin(values, listed, invert="discard" not in rule)


def _unexplained_flag(
    column: Column, table: FileTable, names: dict[str, str], bad: tuple[int, ...]
) -> dict:
    """The rule of a flag whose codes the file does not explain. Words can be read, and `bad`."""
    bare = re.sub(r"\s*[(\[].*", "", column.name).lower().replace(" ", "_")
    named = (names.get(form.format(bare)) for form in _FLAG_NAMES)
    if not (flag := column.said.get("unexplained") or next(filter(None, named), None)):
        return {}
    values = {*cell_texts(table.frame[flag])} - {""}
    if words := [value for value in values if REJECTING.search(value)]:
        return {"flag": [flag], "discard": words}
    codes = [str(code) for code in bad if str(code) in values]
    if len(values) > 1:
        fate = f"only {' and '.join(codes)} is taken for bad" if codes else "were not applied"
        table.notes.append(
            f"check {column.name}: {flag} may flag it, but its codes are not known and {fate}; set "
            "`flag` and `keep` in a site file"
        )
    return {"flag": [flag], "discard": codes} if codes else {}


def apply_flags(
    columns: list[Column], table: FileTable, site: SiteKeys, bad: tuple[int, ...] = ()
) -> None:
    """Apply the flags that the format, the site file or a name ties to each column."""
    names = {name.lower().replace(" ", "_"): name for name in table.frame.columns}
    for column in columns:
        own = {} if column.said.get("flag") else _unexplained_flag(column, table, names, bad)
        _apply(column.said | own, column, table, site)


def _apply(rule: dict, column: Column, table: FileTable, site: SiteKeys) -> None:
    flags = dict.fromkeys(rule.get("flag", ()))
    what = rule.get("flagged", "rejected")
    if not flags and "flagged" in rule:
        table.notes.append(f"{column.name} is {what}, and no flag tells which values are measured")
    for flag in flags:
        rejected = _rejected(table, flag, rule) & np.isfinite(column.values)
        if rejected.any():
            fate = "kept" if site.keep_flagged else "left out (`keep_flagged=True` keeps them)"
            cause = f"values {what} by the quality flag {flag}"
            table.notes.append(f"{column.name}: {cause}, {fate}: {rejected.sum()}")
            column.values[rejected & (not site.keep_flagged)] = np.nan
        if tests := rule.get("tests", {}).get(flag):
            doubted = fails(table.numbers(flag), tests, DOUBTING) & np.isfinite(column.values)
            if count := (doubted & ~rejected).sum():
                table.notes.append(f"{column.name}: values that {flag} doubts, kept: {count}")


def _stands_alone(column: Column, value: float) -> bool:
    """Whether a value lies further from the rest of its column than any weather would take it."""
    others = column.values[np.isfinite(column.values) & (column.values != value)]
    others = others[np.abs(np.abs(others) - 99.5) > 0.5]  # Other nines may be codes too.
    return others.size > 1 and np.abs(others - value).min() > max(_WIDEST_STEP, np.ptp(others))


def drop_codes(column: Column, notes: list[str]) -> None:
    """A value such as 999 is a code if it recurs exactly, while the values around it do not.

    A value of another shape that recurs far from all others is only reported.
    """
    sample = column.sample()
    distinct, counts = np.unique(sample, return_counts=True)
    # The ends of the whole column are tried too, since a sample misses a rare code.
    ends = [np.fmin.reduce(column.values), np.fmax.reduce(column.values)] if sample.size else []
    for value in dict.fromkeys([*ends, *distinct[np.argsort(counts)[-3:]]]):
        others, text = sample[sample != value], f"{value:.6g}"
        repeats = len(sample) - len(others)
        if column.variable in ("relative_humidity", "wind_direction") and 0 <= value <= 360:
            continue
        if column.variable in _WIDE and abs(value) < 1500:
            continue
        if column.variable in _NARROW and _NINES.fullmatch(text) and _stands_alone(column, value):
            found = column.values == value
            column.values[found] = np.nan
            notes.append(f"{column.name}: {text} is taken for a missing code: {found.sum()}")
        elif _CODE.fullmatch(text) and abs(value) >= 99:
            near, found = np.sum(np.abs(others - value) < 0.05 * abs(value)), column.values == value
            # A steady barometer may read 999 throughout, and a lone 222 may be a flux.
            stands_out = repeats > 1 + 3 * near or (not near and abs(value) > 900)
            if stands_out and (others.size or column.variable.endswith("flux")):
                column.values[found] = np.nan
                notes.append(f"{column.name}: {text} is taken for a missing code: {found.sum()}")
        elif repeats > 2 and len(distinct) > 4 and np.abs(others - value).min() > np.ptp(others):
            notes.append(
                f"check {column.name}: {text} recurs exactly, far from its other values; if that "
                "is a code, list it under `missing`"
            )

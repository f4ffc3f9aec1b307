"""Decide what each column of a table is. What blocks reading is recorded, so it can be shown.

The site file ranks first, then the word of the file's format, and then a name whose every part is
accounted for. Any other column is left out.
"""

import dataclasses
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.io.meanings import _column as why
from jaxsl.io.meanings._column import NOT_NEEDED, UNRECOGNISED, Column
from jaxsl.io.meanings._quality import drop_codes
from jaxsl.io.tables._names import Name, is_neutral_wind, parse_among, parse_name, veto_in
from jaxsl.io.tables._site import SiteKeys, entry_for
from jaxsl.io.tables._table import FileTable
from jaxsl.io.tables._times import column_named
from jaxsl.io.tables._units import (
    CURRENTS,
    EXTRAS,
    MEANS,
    SURFACE,
    UNITS,
    WINDS,
    in_terms_of,
    is_unit,
    says_nothing,
    unit_named,
)

NEUTRAL_WIND = "it is a neutral wind, which only the sea schemes take"
# These codes are sound values of a flux or a pressure, but of none of the variables below.
_CODES = (-99, -99.9, -99.99, -888, 999, 999.9, 999.99, 9999.9, 99999)
_CODED = {*MEANS, *SURFACE, "wind_direction", "ustar"} - {
    "vapour_pressure",
    "vapour_density",
    "vapour_mole_fraction",
} | {"wind_w", "sonic_temperature", "sea_temperature"}
_IN_WATER = ("sea_temperature", "salinity", *CURRENTS)
_OWN_HEIGHT = re.compile(
    r"(?:z|height)[ _]?(?:(?P<u>u|ws|wind)|(?P<t>t|ta|temp|theta)|(?P<q>q|rh))[ _]?(?P<level>\d*)"
)


class Kind(NamedTuple):
    """What one kind of file is read for.

    Attributes:
        variables: those that it can use.
        names: those that count in this kind only; see `parse_among`.
        choose: leaves out the columns that it will not use, and has the others' values loaded.
        loose: a name may go on with unknown words.
        strict: a column that it knows by name is not passed over for a fault in its unit.
        bad_flags: the codes that mean bad data in all the usual scales of this kind.
    """

    name: str
    variables: Collection[str]
    names: tuple[tuple[str, str, str], ...]
    choose: Callable[[list[Column], FileTable, SiteKeys], None]
    loose: bool = False
    strict: bool = False
    bad_flags: tuple[int, ...] = ()


def _parse(table: FileTable, name: str, names: set[str]) -> Name:
    """The parts of a column's name, among columns with these `names` in lower case."""
    text = table.spelled.get(name, name)
    for letter, other, level in (("u", "l", "upper"), ("l", "u", "lower")):
        found = re.fullmatch(rf"(.*[_ .]){letter}([_ .].*|)", text, re.IGNORECASE)
        if found and f"{found[1]}{other}{found[2]}".lower() in names:
            text = f"{found[1]}{level}{found[2]}"
    bare = re.sub(r"\s*[(\[].*", "", text.lower())
    if own := _OWN_HEIGHT.fullmatch(bare):
        served, numbers = next(key for key in "utq" if own[key]), own["level"]
        unit = parse_name(text).unit
        return Name("height", numbers=(numbers,) if numbers else (), boom=served, unit=unit)
    found = re.fullmatch(r"level[ _]?(.*)", text.lower())
    if found and unit_named("height", unit := found[1] or table.units.get(name, "")):
        return Name("height", unit=unit)
    return parse_name(text)


def _with_description(stated: dict[str, Any], parsed: Name, kind: Kind) -> dict[str, Any]:
    """A long name explains a name that is not understood, and may rule out one that is."""
    if not (text := stated.get("described")) or "variable" in stated or stated.get("ignored"):
        return stated
    told = parse_among(text, kind.names, False) or parse_name(text)
    if (not parsed.variable or parsed.unknown) and told.variable and not told.unknown:
        veto = told.veto or (parsed.veto if told.variable in MEANS else "")
        return stated | {"variable": told.variable, "ignored": veto}
    return stated | {"ignored": veto_in(text) if parsed.variable in MEANS else ""}


def _without_variable(column: Column, unit: str) -> None:
    """A unit alone tells a barometer, whose values are judged later. Of others it only hints."""
    if unit_named("pressure", unit):
        column.variable = "pressure"
        column.parsed = dataclasses.replace(column.parsed, unknown=(column.name,))
        return
    hints = [
        v for v in ("air_temperature", "wind_speed", "relative_humidity") if unit_named(v, unit)
    ]
    hinted = hints and column.parsed.digits and unit != "1" and column.name[:2] != "w_"
    column.ignored = f"by its unit it may be {hints[0]}; set `variable`" if hinted else UNRECOGNISED


def _column(table: FileTable, site: SiteKeys, kind: Kind, name: str, names: set[str]) -> Column:
    stated, remark = table.stated.get(name, {}), table.remarks.get(name, "")
    entry, is_own = entry_for(site, name, table.parents.get(name), table.frame.columns)[1:]
    if entry.keys() & {"flag", "keep", "discard"}:
        stated = {
            k: v for k, v in stated.items() if k not in ("keep", "discard", "tests", "scales")
        }
    own = parse_among(table.spelled.get(name, name), kind.names, kind.loose)
    if own and not kind.strict and (stated | entry).get("variable") not in (None, own.variable):
        own = None
    parsed = own or _parse(table, name, names)
    stated = _with_description(stated, parsed, kind)
    if own and "sigma" in str(own.variable):  # The file rightly says that it is no mean.
        stated, remark = {k: v for k, v in stated.items() if v != "not a mean"}, ""
    said = stated | entry
    column = Column(name, parsed, said.get("variable") or parsed.variable or "", said=said)
    column.rank = said.get("rank", int("smp" in remark.lower()))
    column.named, column.height = is_own or "variable" in entry, said.get("height")
    column.evidence = ["variable" in entry, "variable" in stated, bool(own), True].index(True)
    column.sure = column.named or (kind.strict and column.evidence < why.BY_NAME)
    downward = said.get("downward") and column.variable.endswith("flux")
    column.scale = said.get("scale", -1.0 if downward else 1.0)
    veto = stated.get("ignored") or ("variable" not in stated and parsed.veto) or veto_in(remark)
    if stated.get("below") and column.variable not in _IN_WATER:
        veto = veto or "not in the air"
    # A pattern such as "cup*" would also catch the cups' deviations and flags.
    if "variable" not in entry or (not is_own and veto in ("not a mean", "a flag or a count")):
        column.ignored = veto
    own_units = [table.units.get(name), parsed.unit]
    own_units = [said["true_unit"]] if "true_unit" in said else own_units
    if column.variable == "ignore":
        column.ignored = "the site file says so"
    elif not column.variable and is_own:
        column.ignored = stated.get("ignored") or UNRECOGNISED
        column.problem = "the name does not say what it holds; set `variable`"
    elif not column.variable and not column.ignored:
        _without_variable(column, next(filter(None, own_units), ""))
    if column.variable in ("", "ignore"):
        return column
    if column.variable not in kind.variables:
        column.ignored = column.ignored or NOT_NEEDED
        return column
    if "spare" in said and not kind.strict:
        column.ignore(said["spare"])
    if not column.ignored and isinstance(column.height, str):
        column.height = column_named(table, column.height, f"the height of {name}")
    if not column.ignored and "flag" in entry:
        said["flag"] = [column_named(table, entry["flag"], f"the flags of {name}")]
    elif is_own and entry.keys() & {"keep", "discard"} and not said.get("flag"):
        column.problem = "`keep` and `discard` need a column of flags; set `flag`"
    if "variable" in said:
        column.parsed = dataclasses.replace(parsed, unknown=())
    elif column.variable in SURFACE and "sk" not in name.lower():
        column.assumed.add("variable")  # Forecasters say "surface" of the air at 2 m too.
    if column.variable in WINDS and said.get("neutral", _is_neutral(column, kind)):
        _as_neutral(column, kind)
    usual = [] if "variable" in entry else [stated.get("unit")]
    for source in ([entry.get("unit")], own_units, usual):
        if texts := [text for text in source if text and not says_nothing(column.variable, text)]:
            _take_unit(column, texts)
            break
    return column


def _is_neutral(column: Column, kind: Kind) -> bool:
    """On a tower, the N of U10N is a boom to the north."""
    said = f"{column.name} {column.said.get('described', '')}".lower()
    return is_neutral_wind(column.name if kind.strict else "", said)


def _as_neutral(column: Column, kind: Kind) -> None:
    """Only the sea schemes can use a neutral wind, and a real one is preferred."""
    if kind.name == "sea":
        column.said["neutral"], column.rank = True, column.rank + 1
        column.ignored = "" if column.ignored == "another quantity" else column.ignored
    else:
        column.ignored, column.problem = ("", NEUTRAL_WIND) if column.named else (NEUTRAL_WIND, "")


def _take_unit(column: Column, texts: list[str]) -> None:
    # One name may serve two quantities, which the unit then tells apart.
    twin = {"vapour_density": "vapour_mole_fraction", "sonic_temperature": "speed_of_sound"}
    if column.variable in twin and in_terms_of(twin[column.variable], texts[0]):
        column.variable = twin[column.variable]
    first, *others = (in_terms_of(column.variable, text) for text in texts)
    choices = f"set `unit` to one of {', '.join(UNITS[column.variable])}"
    if first and first[0] == 1 and (other := next(filter(None, others), first)) != first:
        column.problem = f"the units row says {first[1]} and the name {other[1]}; {choices}"
        if column.variable in EXTRAS:
            column.ignore("its name and its units row disagree")
    elif first:
        column.unit, column.scale = first[1], column.scale * first[0]
    elif not column.sure and (is_unit(texts[0]) or column.variable not in MEANS):
        column.ignore(f"its unit does not suit {column.variable}")
    else:
        cause = f"{texts[0]!r} is no known unit of {column.variable} and cannot be converted"
        column.problem = f"{cause}; {choices}"


def load_values(
    column: Column, table: FileTable, codes: tuple = (), *, patient: bool = False
) -> None:
    """Give a column its numbers, without missing codes. If `patient`, text is only its problem."""
    coded = column.variable in _CODED and column.unit != "cm/s" and column.scale == 1
    codes = (*codes, *(_CODES if coded else ()), *column.said.get("missing", ()))
    try:
        column.values = table.numbers(column.name, codes)
    except InputError as error:
        if not patient:
            raise
        column.values, column.problem = np.zeros(len(table.frame)), str(error)
        return
    if column.variable != "height":
        drop_codes(column, table.notes)
    if (column.scale, offset := column.said.get("offset", 0)) != (1, 0):
        column.values = column.values * column.scale + offset


def as_heights(columns: list[Column], name: str, table: FileTable) -> Column:
    """Take the column of this name as one of heights."""
    column = next((column for column in columns if column.name == name), None)
    if column is None:
        raise InputError(f"{table.source}: {name} holds times or labels, and no heights")
    column.variable, column.ignored, column.height = "height", "", None
    if not column.unit and (text := table.units.get(name) or column.parsed.unit):
        column.unit = unit_named("height", text) or ""
    return column


def understand(table: FileTable, site: SiteKeys, kind: Kind, taken: list[str]) -> list[Column]:
    """The meaning of each column but those `taken` for times and labels."""
    names = {name.lower() for name in table.frame.columns}
    columns = [_column(table, site, kind, n, names) for n in table.frame.columns if n not in taken]
    flags = {flag for column in columns for flag in column.said.get("flag", ())}
    for column in (column for column in columns if column.name in flags):
        column.ignore("a flag or a count")
    kind.choose(columns, table, site)
    return columns

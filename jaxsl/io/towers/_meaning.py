"""Decide what each column of a table is. What blocks reading is recorded, so it can be shown.

The site file ranks first, then the word of the file's format, and then a name whose every part is
accounted for. Any other column is left out.
"""

import dataclasses
import re

from jaxsl._core.errors import InputError
from jaxsl.io.tables._names import Name, parse_name, veto_in
from jaxsl.io.tables._site import SiteKeys, entry_for
from jaxsl.io.tables._table import FileTable
from jaxsl.io.tables._times import column_named
from jaxsl.io.tables._units import (
    EXTRAS,
    MEANS,
    SURFACE,
    UNITS,
    factored,
    is_unit,
    says_nothing,
    unit_named,
)
from jaxsl.io.towers._choice import choose, require_known_words
from jaxsl.io.towers._column import UNRECOGNISED, Column, in_use
from jaxsl.io.towers._extras import choose_extras, parse_extra
from jaxsl.io.towers._heights import assign_heights
from jaxsl.io.towers._quality import drop_codes

# These codes are sound values of a flux or a pressure, but of none of the variables below.
_CODES = (-99, -99.9, -99.99, -888, 999, 999.9, 999.99, 9999.9, 99999)
_CODED = {*MEANS, *SURFACE, "wind_direction", "ustar"} - {
    "vapour_pressure",
    "vapour_density",
    "vapour_mole_fraction",
}
_OWN_HEIGHT = re.compile(
    r"(?:z|height)[ _]?(?:(?P<u>u|ws|wind)|(?P<t>t|ta|temp|theta)|(?P<q>q|rh))[ _]?(?P<level>\d*)"
)


def _parse(table: FileTable, name: str, names: set[str]) -> Name:
    """The parts of a column's name, among columns with these `names` in lower case."""
    text = table.spelled.get(name, name)
    for letter, other, level in (("u", "l", "upper"), ("l", "u", "lower")):
        found = re.fullmatch(rf"(.*[_ .]){letter}([_ .].*|)", text, re.IGNORECASE)
        if found and f"{found[1]}{other}{found[2]}".lower() in names:
            text = f"{found[1]}{level}{found[2]}"
    if own := _OWN_HEIGHT.fullmatch(text.lower()):
        served = next(key for key in "utq" if own[key])
        return Name("height", numbers=(own["level"],) if own["level"] else (), boom=served)
    found = re.fullmatch(r"level[ _]?(.*)", text.lower())
    if found and unit_named("height", unit := found[1] or table.units.get(name, "")):
        return Name("height", unit=unit)
    return parse_name(text)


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


def _column(table: FileTable, site: SiteKeys, name: str, names: set[str]) -> Column:
    parsed, stated = _parse(table, name, names), table.stated.get(name, {})
    entry, is_own = entry_for(site, name, table.parents.get(name), table.frame.columns)[1:]
    if entry.keys() & {"flag", "keep", "discard"}:
        stated = {k: v for k, v in stated.items() if k not in ("keep", "discard_by", "scales")}
    said, remark = stated | entry, table.remarks.get(name, "")
    unused = "variable" not in said and (parsed.veto or not parsed.variable)
    if unused and (extra := parse_extra(table.spelled.get(name, name))):
        parsed = extra
        if "sigma" in str(extra.variable):  # The file rightly says that it is no mean.
            remark = ""
            stated = {k: v for k, v in stated.items() if (k, v) != ("ignored", "not a mean")}
    column = Column(name, parsed, said.get("variable") or parsed.variable or "", said=said)
    column.rank = said.get("rank", int("smp" in remark.lower()))
    column.named, column.scale = is_own or "variable" in entry, said.get("scale", 1.0)
    column.height = said.get("height")
    veto = stated.get("ignored") or ("variable" not in stated and parsed.veto) or veto_in(remark)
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
    if "spare" in said:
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
    usual = [] if "variable" in entry else [stated.get("unit")]
    for source in ([entry.get("unit")], own_units, usual):
        if texts := [text for text in source if text and not says_nothing(column.variable, text)]:
            _take_unit(column, texts)
            break
    return column


def _take_unit(column: Column, texts: list[str]) -> None:
    factor, text = factored(texts[0])
    if column.variable == "vapour_density" and unit_named("vapour_mole_fraction", text):
        column.variable = "vapour_mole_fraction"  # Both are called H2O.
    units = [unit for each in (text, *texts[1:]) if (unit := unit_named(column.variable, each))]
    choices = f"set `unit` to one of {', '.join(UNITS[column.variable])}"
    if len(set(units)) > 1 and column.variable in EXTRAS:
        column.ignored = "its name and its units row disagree"
    elif len(set(units)) > 1 and factor == 1:
        column.problem = f"the units row says {units[0]} and the name {units[1]}; {choices}"
    elif unit_named(column.variable, text):
        column.unit, column.scale = units[0], column.scale * factor
    elif not column.named and (is_unit(text) or column.variable not in MEANS):
        column.ignore(f"its unit does not suit {column.variable}")
    else:
        column.problem = f"{texts[0]!r} is no known unit of {column.variable}; {choices}"


def _load_values(column: Column, table: FileTable) -> None:
    coded = column.variable in _CODED and column.unit != "cm/s" and column.scale == 1
    codes = (*(_CODES if coded else ()), *column.said.get("missing", ()))
    column.values = table.numbers(column.name, codes)
    if column.variable != "height":
        drop_codes(column, table.notes)
    if (column.scale, offset := column.said.get("offset", 0)) != (1, 0):
        column.values = column.values * column.scale + offset


def _height_column(columns: list[Column], name: str, table: FileTable) -> Column:
    """Take the column of this name as one of heights."""
    column = next(column for column in columns if column.name == name)
    column.variable, column.ignored, column.height = "height", "", None
    if not column.unit and (text := table.units.get(name) or column.parsed.unit):
        column.unit = unit_named("height", text) or ""
    return column


def understand(table: FileTable, site: SiteKeys, taken: list[str]) -> list[Column]:
    """The meaning of each column but those `taken` for times and labels."""
    names = {name.lower() for name in table.frame.columns}
    columns = [_column(table, site, n, names) for n in table.frame.columns if n not in taken]
    default = site.height
    if isinstance(default, str):
        default = column_named(table, default, "the heights")
    flags = {flag for column in columns for flag in column.said.get("flag", ())}
    for column in (column for column in columns if column.name in flags):
        column.ignore("a flag or a count")
    every, extras = columns, in_use(columns, *EXTRAS)
    if {column.variable for column in in_use(columns)} - {"height", *EXTRAS}:
        columns = [column for column in columns if column not in extras]
    require_known_words(columns)
    assign_heights(columns, default)
    wanted = {column.height for column in in_use(columns)}
    for column in columns:
        if column.name in wanted:
            _height_column(columns, column.name, table)
        elif column.variable == "height":
            column.ignored = "heights of no column"
    for column in in_use(columns):
        doubtful = "variable" in column.assumed or column.variable in MEANS
        if doubtful and column.height is None and table.frame[column.name].dtype.kind not in "fiu":
            column.ignore("text")
    columns = [column for column in columns if column not in extras]
    for column in in_use(columns):
        _load_values(column, table)
    choose(columns, table)
    heights = in_use(columns, "height")
    assign_heights([*heights, *extras], default)
    for column in in_use(extras):
        try:
            if isinstance(column.height, str) and column.height not in [c.name for c in heights]:
                heights.append(_height_column(every, column.height, table))
                _load_values(heights[-1], table)
            _load_values(column, table)
        except InputError as error:
            if column.named:
                raise
            column.ignored = str(error)
    choose_extras(extras)
    return every

"""What the files of ships and buoys are read for: one account of each quantity."""

import numpy as np

from jaxsl.io.meanings._column import BY_OWN_NAME, UNKNOWN_WORD, Column, in_use
from jaxsl.io.meanings._meaning import Kind, as_heights, load_values
from jaxsl.io.meanings._needs import HEIGHT_OF, says_skin, variable_of
from jaxsl.io.tables._site import SiteKeys
from jaxsl.io.tables._table import FileTable
from jaxsl.io.tables._times import column_named
from jaxsl.io.tables._vocabulary import SEA_NAMES

_VARIABLES = {variable for _, variable, _ in SEA_NAMES} | {"mixing_ratio", "vapour_pressure"}
_NINES = (99, 99.9, 99.99)  # Buoys mark a missing value so, whatever the unit.
# These letters stand for each variable in the names zu, zt and zq.
_LEVEL_OF = {
    variable_of(role): {"z": "u", "z_theta": "t", "z_q": "q"}[level]
    for role, level in HEIGHT_OF.items()
}


def _second_meanings(columns: list[Column]) -> None:
    has_v = bool(in_use(columns, "wind_v"))
    for column in in_use(columns):
        is_skin = says_skin(column.name, column.said.get("described"))
        if column.parsed.unknown:
            column.ignore(UNKNOWN_WORD)
        elif column.evidence > BY_OWN_NAME and column.parsed.stem in ("speed", "vel", "velocity"):
            column.ignore("it may be the ship's speed")
        elif column.variable == "sea_temperature" and is_skin:
            column.variable = "surface_temperature"
        elif (
            column.parsed.stem == "u"
            and column.evidence >= BY_OWN_NAME
            and column.variable == "wind_u"
        ):
            # With no v beside it, u is the speed, as in the files of COARE.
            column.variable = "wind_u" if has_v else "wind_speed"


def _height(column: Column, heights: dict[str, str], default: float | str | None) -> None:
    name, own = column.parsed, column.said.get("sensor_height")
    if name.digits.replace(".", "", 1).isdigit():
        column.height = float(name.digits) * name.metres
    elif (level := _LEVEL_OF[column.variable]) in heights:
        column.height = heights[level]
    elif own and own > 0:
        column.height = own
    elif default:
        column.height = default
    elif level == "u" and name.numbers == ("10",):
        column.height = 10.0
        column.assumed.add("height")


def _precedence(column: Column) -> tuple:
    """The user's choice comes first, then a column with values, and then the surer meaning."""
    empty = bool(np.isnan(column.values).all())
    return bool(column.evidence), empty, column.evidence, column.rank, bool(column.parsed.numbers)


def _keep_best(rivals: list[Column]) -> None:
    """Of equally sure thermometers in the sea, the shallowest is used."""
    first = min(map(_precedence, rivals))
    best = [column for column in rivals if _precedence(column) == first]
    levels = {column: column.said.get("sensor_height") or 0 for column in best}
    if (top := max(levels.values())) < 0:
        best = [column for column in best if levels[column] == top]
    for column in {*rivals} - {*best}:
        column.ignored = f"{best[0].name} gives {column.variable} too"
    for column in best if len(best) > 1 else ():
        column.doubt = " and ".join(each.name for each in best[:4]) + " and more" * (len(best) > 4)


def _choose(columns: list[Column], table: FileTable, site: SiteKeys) -> None:
    default = site.height
    if isinstance(default, str):
        default = column_named(table, default, "the heights")
    _second_meanings(columns)
    heights = {c.parsed.boom or "u": c.name for c in in_use(columns, "height") if _is_level(c)}
    for column in in_use(columns, *_LEVEL_OF):
        if column.height is None:
            _height(column, heights, default)
    wanted = {c.height for c in in_use(columns) if isinstance(c.height, str)}
    for name in wanted:
        as_heights(columns, name, table)
    for column in in_use(columns, "height"):
        if column.name not in wanted:
            column.ignore("heights of no column")
    for column in in_use(columns):
        if column.evidence > BY_OWN_NAME and not table.holds_numbers(column.name):
            column.ignore("text")
        else:
            coded = column.variable == "wind_speed" and column.unit != "cm/s" and column.scale == 1
            load_values(column, table, _NINES * coded, patient=True)
    for variable in {column.variable for column in in_use(columns)} - {"height"}:
        _keep_best(in_use(columns, variable))


def _is_level(column: Column) -> bool:
    """Whether a name is z, zu, zt, zq or the like. A plain "height" may be that of the waves."""
    return column.parsed.boom in ("u", "t", "q") or column.name.lower().split()[0] == "z"


# A flag of 4 is bad in the scales of OceanSITES, QARTOD, SeaDataNet and WOCE alike.
SEA = Kind("sea", _VARIABLES, SEA_NAMES, _choose, strict=True, bad_flags=(4,))

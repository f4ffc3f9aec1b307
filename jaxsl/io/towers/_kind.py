"""What tower files are read for: each sensor of a profile, with its height."""

from jaxsl.io.meanings._column import Column, in_use
from jaxsl.io.meanings._meaning import Kind, as_heights, load_values
from jaxsl.io.tables._site import SiteKeys
from jaxsl.io.tables._table import FileTable
from jaxsl.io.tables._times import column_named
from jaxsl.io.tables._units import EXTRAS, MEANS, OF_TOWERS
from jaxsl.io.tables._vocabulary import TOWER_NAMES
from jaxsl.io.towers._choice import choose, require_known_words
from jaxsl.io.towers._extras import choose_extras
from jaxsl.io.towers._heights import assign_heights


def _choose(every: list[Column], table: FileTable, site: SiteKeys) -> None:
    default = site.height
    if isinstance(default, str):
        default = column_named(table, default, "the heights")
    extras, others = in_use(every, *EXTRAS), [c for c in every if c.variable not in EXTRAS]
    columns = others if {c.variable for c in in_use(others)} - {"height"} else every
    require_known_words(columns)
    assign_heights(columns, default)
    wanted = {column.height for column in in_use(columns)}
    for column in columns:
        if column.name in wanted:
            as_heights(columns, column.name, table)
        elif column.variable == "height":
            column.ignored = "heights of no column"
    for column in in_use(others):
        doubtful = "variable" in column.assumed or column.variable in MEANS
        if doubtful and column.height is None and not table.holds_numbers(column.name):
            column.ignore("text")
    others = [column for column in every if column.variable not in EXTRAS]
    for column in in_use(others):
        load_values(column, table)
    choose(others, table)

    heights = in_use(others, "height")
    assign_heights([*heights, *extras], default)
    for column in in_use(extras):
        if isinstance(column.height, str) and column.height not in [c.name for c in heights]:
            heights.append(as_heights(every, column.height, table))
            load_values(heights[-1], table)
        load_values(column, table, patient=True)
    choose_extras(extras)


TOWER = Kind("tower", OF_TOWERS, TOWER_NAMES, _choose)

"""Add to a table what the descriptions of its format say."""

import re
from typing import Any

from jaxsl._core.errors import InputError
from jaxsl.io.formats import FLAGS, recognised
from jaxsl.io.tables._header import listed
from jaxsl.io.tables._table import FileTable


def _read_header(table: FileTable, key: str, text: str) -> None:
    """Take a value of the whole file, or a list with one for each column."""
    if key == "missing":
        table.missing = (
            *table.missing,
            float(text) if re.fullmatch(r"-?\d+\.?\d*", text) else text,
        )
    elif key not in ("units", "scale", "offset"):
        table.said.setdefault(key, text)
    else:
        try:
            for name, cell in zip(table.frame.columns, listed(text), strict=True):
                if key == "units":
                    table.units[name] = cell
                elif float(cell or "nan") != (key == "scale") and cell:
                    # The values then reach SI units, whatever the stored ones are in.
                    table.stated[name] |= {key: float(cell), "true_unit": ""}
        except ValueError:
            raise InputError(
                f"{table.source}: its header's list of {key} must have a value for each field"
            ) from None


def _apply(rule: dict[str, Any], table: FileTable, name: str, names: dict[str, str]) -> None:
    stated = table.stated[name]
    found = re.fullmatch(rule["match"], table.spelled.get(name, name).replace(" ", "_"), FLAGS)
    if not found or stated.get("ignored"):
        return
    if "beside" in rule and found.expand(rule["beside"]).lower() not in names:
        return
    for key, value in rule.items():
        if key == "name":
            table.spelled[name] = found.expand(value)
        elif key == "remark":
            remarks = re.findall(value.replace(r"\1", found[1]), table.preamble, FLAGS)
            table.remarks[name] = " ".join(remarks[-1:])
        elif key == "flag":
            level = name.removeprefix(table.parents.get(name, name))  # This is such as "@-1m".
            flags = (f"{found.expand(flag)}{level}".lower() for flag in value)
            stated[key] = [*stated.get(key, ()), *(names[flag] for flag in flags if flag in names)]
        elif key == "true_variable":
            stated["variable"] = value
        elif not stated.get(key):
            stated[key] = value


def apply_formats(table: FileTable) -> None:
    """Of two rules that give a column one key, the first counts. Spaces match underscores."""
    names = {name.lower().replace(" ", "_"): name for name in table.frame.columns}
    lines = [table.preamble, *(f"column: {name}" for name in names)]
    table.stated = {name: {} for name in table.frame.columns} | table.stated
    for description in recognised("tables", "\n".join(lines)):
        table.formats.append(description["name"])
        for key, pattern in description.get("header", {}).items():
            if found := re.search(pattern, table.preamble, FLAGS):
                _read_header(table, key, found[1])
        for key in description.keys() & {"stamp", "utc_offset", "kind"}:
            table.said.setdefault(key, str(description[key]))
        for rule in description.get("columns", ()):
            for name in table.frame.columns:
                _apply(rule, table, name, names)

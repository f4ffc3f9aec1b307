"""Give each role of an air-sea scheme a column, a number or its default, and say which."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._column import Column, in_use, raise_problems
from jaxsl.io.meanings._meaning import NEUTRAL_WIND
from jaxsl.io.meanings._needs import (
    HEIGHT_OF,
    Need,
    might_hold,
    number_in,
    si_unit_of,
    variable_of,
)
from jaxsl.io.meanings._sizes import in_si
from jaxsl.io.meanings._survey import Survey
from jaxsl.io.tables._times import column_named, days_of_the_year
from jaxsl.io.tables._units import LIMITS

_EVIDENCE = ("given", "by its format or attributes", "by its name", "by its name")


class Input(NamedTuple):
    """A role's values in the schemes' units, the column or number behind them, and how."""

    values: Any
    source: str
    units: str
    how: str


def _constant(role: str, value: float, how: str) -> Input:
    return Input(np.float64(value), f"{value:g}", si_unit_of(variable_of(role)), how)


class Inputs:
    """The roles that have been `found` in a survey. In `use`, None turns a role off."""

    def __init__(self, survey: Survey, use: Mapping[str, str | float | None]) -> None:
        self._survey, self._use, self._table = survey, use, survey.table
        self._columns = {column.name: column for column in survey.columns}
        self.found: dict[str, Input] = {}
        self.notes: list[str] = []

    def column_of(self, role: str) -> Column | None:
        """The column that was found for a role."""
        return self._columns.get(self.found[role].source) if role in self.found else None

    def _read(self, role: str, column: Column, how: str) -> Input:
        if column.doubt and self._use.get(role) is None:
            raise InputError(
                f"{column.doubt} could each be {role}; choose with --use {role}=NAME, or with "
                "`variable` in a site file"
            )
        if column.problem == NEUTRAL_WIND:
            raise InputError(f"{column.name}: {NEUTRAL_WIND}; name the measured wind")
        cure = f"; or give --units {column.name}=UNIT" * ("`unit`" in column.problem)
        raise_problems(self._table.source, [column], cure)
        values = in_si(column.values, column.variable, column.unit)
        low, high = LIMITS.get(column.variable, (0, np.inf))
        if (beyond := (values < low) | (values > high)).any():
            if column.parsed.stem == "u" and np.mean(values < -0.3) > 0.05:
                raise InputError(f"{column.name} is often negative; name its partner with --use v=")
            self.notes.append(
                f"{column.name}: values that no measurement has, such as "
                f"{column.values[beyond][0]:g}, left out: {beyond.sum()}"
            )
            values = np.where(beyond, np.nan, values)
        how += "".join(f"; its {key} is assumed" for key in sorted(column.assumed - {"height"}))
        unit = f"{column.scale:g} " * (column.scale != 1) + column.unit
        return Input(values, column.name, unit, how)

    def _given(self, role: str, text: str | float) -> Input:
        if text not in self._table.frame and (number := number_in(text)) is not None:
            low, high = LIMITS.get(variable_of(role), (0, np.inf))
            if not low <= number <= high:
                unit = si_unit_of(variable_of(role))
                raise InputError(f"{role} cannot be {number:g} {unit}; give the number in {unit}")
            return _constant(role, number, "given")
        name = column_named(self._table, str(text), role)
        if name not in self._columns:
            raise InputError(f"{name} holds times or labels, so it cannot be {role}")
        return self._read(role, self._columns[name], "given")

    def _find(self, role: str) -> Input | None:
        if role in self._use:
            text = self._use[role]
            return None if text is None else self._given(role, text)
        if (number := getattr(self._survey.site, role, None)) is not None:
            return _constant(role, number, "from the site file")
        for column in in_use(self._survey.columns, variable_of(role)):
            return self._read(role, column, _EVIDENCE[column.evidence])
        sea = self.column_of("sea_temperature")
        if role == "sea_depth" and sea and (level := sea.said.get("sensor_height") or 0) < 0:
            return _constant(role, -level, f"stated for {sea.name}")
        return None

    def meet(self, need: Need) -> None:
        """Take the first of its choices that has values, or else its default."""
        choices, empty = need.alternatives(self._use), []
        for choice in choices:
            each = {role: found for role in choice if (found := self._find(role))}
            empty += [x.source for x in each.values() if np.isnan(x.values).all()]
            if len(each) == len(choice) and not {x.source for x in each.values()} & {*empty}:
                self.found |= each
                return
        role, blank = choices[0][0], f"every value of {' and '.join(empty)} is missing"
        spare = might_hold(need.roles[0], self._survey.unused()) if role not in self._use else ""
        hint = f"{spare} may hold it, and --use {role}=NAME takes one"
        is_needed = need.default is None and not need.optional
        if empty and (is_needed or self._use.get(role) is not None):
            raise InputError(
                f"{self._table.source}: {blank}, so no record has a {role}; name another column or "
                f"an SI number with --use {role}=..."
            )
        if is_needed or any(self._use.get(role) is not None for role in need.roles):
            wanted = " or ".join(" and ".join(choice) for choice in choices)
            reasons = [
                f" ({column.name} is left out: {column.ignored})"
                for column in self._survey.columns
                if column.ignored and column.variable in map(variable_of, need.roles)
            ]
            cure = hint if spare else f"name a column or an SI number with --use {role}=..."
            raise InputError(f"{self._table.source} has no {wanted}{''.join(reasons[:2])}; {cure}")
        how = "assumed" if empty or spare else "assumed: none found"
        if need.default is not None:
            self.found[need.roles[0]] = _constant(need.roles[0], need.default, how)
        if empty or spare:
            fate = "not used" if need.optional else "assumed"
            self.notes.append(f"{role} is {fate}, " + (f"as {blank}" if empty else f"but {hint}"))

    def meet_heights(self) -> None:
        """Ships and buoys share no usual height, so only that of the humidity may be assumed."""
        for role in [role for role in self.found if role in HEIGHT_OF]:
            level, column = HEIGHT_OF[role], self.column_of(role)
            height = column.height if column and level not in self._use else None
            if (text := self._use.get(level)) is not None:
                found = self._given(level, text)
            elif isinstance(height, str):
                found = self._read(level, self._columns[height], "by its name")
            elif column and height:
                how = "assumed from the name" if "height" in column.assumed else "stated for"
                found = _constant(level, height, f"{how} {column.name}")
            elif level == "z_q":
                found = self.found["z_theta"]._replace(how="assumed: that of the temperature")
            else:
                raise InputError(
                    f"{self._table.source} has no {level}, the height of "
                    f"{self.found[role].source}; name a column or a number in m with "
                    f"--use {level}=..., or set `height` in a site file"
                )
            if self.found.setdefault(level, found).source != found.source:
                raise InputError("u and v are at different heights; name a pair with --use")

    def meet_day(self) -> None:
        """The day of the year in UTC, for the warm layer."""
        timing = self._survey.timing
        if (text := self._use.get("day")) is not None:
            name = column_named(self._table, str(text), "day")
            self.found["day"] = Input(self._table.numbers(name), name, "days", "given")
            return
        days = None if timing.undecided else days_of_the_year(self._table, timing)
        if days is None:
            cause = timing.undecided or "the table has no dates with times of day"
            raise InputError(f"the warm layer needs times, but {cause}; try --use day=NAME")
        how = "the times are taken for UTC" if timing.utc_offset is None else "from the times"
        self.found["day"] = Input(days, " ".join(timing.columns), "days", how)

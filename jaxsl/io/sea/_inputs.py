"""Give each role of an air-sea scheme a column, a number or its default, and say which."""

import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._column import Column, in_use, raise_problems
from jaxsl.io.meanings._needs import (
    CURRENT,
    HEIGHT_OF,
    Need,
    might_hold,
    number_in,
    si_unit_of,
    variable_of,
)
from jaxsl.io.meanings._sizes import in_si
from jaxsl.io.meanings._survey import Survey
from jaxsl.io.tables._lines import listing
from jaxsl.io.tables._times import column_named, days_of_the_year
from jaxsl.io.tables._units import LIMITS
from jaxsl.physics._thermodynamics import pressure_above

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
        cure = f"; or give --units {shlex.quote(f'{column.name}=UNIT')}" * (
            "`unit`" in column.problem
        )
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
        z = column.height or column.said.get("sensor_height")
        if column.variable == "pressure" and isinstance(z, float | int) and z > 0:
            values, how = pressure_above(values, -z), f"{how}; brought down from {z:g} m"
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
            if not spare and (others := listing([*self._survey.unused()], 8)):
                cure += f" (not recognised: {others})"
            raise InputError(f"{self._table.source} has no {wanted}{''.join(reasons[:2])}; {cure}")
        how = "assumed" if empty or spare else "assumed: none found"
        if need.default is not None:
            self.found[need.roles[0]] = _constant(need.roles[0], need.default, how)
        if empty or spare:
            fate = "not used" if need.optional else "assumed"
            self.notes.append(f"{role} is {fate}, " + (f"as {blank}" if empty else f"but {hint}"))

    def is_neutral(self) -> bool:
        """Whether the wind that was found is the one of neutral air."""
        winds = filter(None, map(self.column_of, ["wind"] if "wind" in self.found else "uv"))
        said = {column.name: bool(column.said.get("neutral")) for column in winds}
        if len({*said.values()}) > 1:
            raise InputError(f"only one of {' and '.join(said)} is a neutral wind; name a pair")
        if any(said.values()):
            self.notes.append(f"solved as a neutral wind: {', '.join(said)}")
        return any(said.values())

    def meet_current(self) -> None:
        """A current counts only beside the wind's direction, and stops no run unless named."""
        before, direction = dict(self.found), Need("u+v wind_direction", optional=True)
        try:
            self.meet(CURRENT)
            if len(self.found) > len(before) or self._use.get("wind_direction") is not None:
                self.meet(direction._replace(optional=False))
        except InputError as error:
            if any(self._use.get(role) is not None for role in (*CURRENT.roles, *direction.roles)):
                raise
            self.found = before
            self.notes.append(f"the current is not used: {error}")
        roles = [role for role in (*CURRENT.roles, *direction.roles) if role in self.found]
        unknown = sum(np.isnan(self.found[role].values) for role in roles)
        if self.found.keys() & CURRENT.roles and (count := np.count_nonzero(unknown)):
            self.notes.append(
                f"records with no current or no direction, as in still water: {count}"
            )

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

    def order_in_time(self) -> np.ndarray:
        """The rows by time, one platform after another."""
        labels, day = self._survey.timing.labels, pd.Series(self.found["day"].values)
        platform = np.zeros(len(day), int) if labels is None else pd.factorize(labels)[0]
        repeats = (pd.DataFrame({0: day, 1: platform}).duplicated() & day.notna()).sum()
        if repeats > 0.1 * len(day):
            self.notes.append(
                f"{repeats} times recur, so the warm layer follows the rows and starts afresh "
                "where time turns back; for several platforms, set `label` in a site file"
            )
            return np.arange(len(day))[:: -1 if day.diff().median() < 0 else 1]
        return np.lexsort((day, platform, day.groupby(platform).transform("min")))

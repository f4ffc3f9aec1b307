"""Recognise a tower's deviations and carbon dioxide among the columns that nothing else uses.

No profile needs them. So they are judged after the other columns, whose meanings they cannot
change, and one that is in doubt is left out where another would stop the reading.
"""

import dataclasses
import re

from jaxsl.io.tables._names import Name, parse_name, words_of
from jaxsl.io.tables._vocabulary import BOOMS, NEUTRAL
from jaxsl.io.towers._column import NO_HEIGHT, Column, in_use

_STD, _VAR = "(sigma|sig|stdev|stddev|stdv|std|sd|standarddeviation)", "(variance|var)"
_W, _SONIC_T = "(w|uz|verticalwind(speed)?)", "(ts|tson|tsonic|tempsonic|sonict(emp(erature)?)?)"
# Each is a pattern of the words joined, its variable, and the unit that the name implies.
_NAMES = (
    (f"{_STD}{_W}|{_W}{_STD}", "sigma_w", ""),
    (f"{_VAR}{_W}|{_W}{_VAR}|ww|uzuz", "sigma_w", "m2/s2"),
    (f"{_STD}{_SONIC_T}|{_SONIC_T}{_STD}|sigma(t|theta)", "sigma_theta", ""),
    (f"{_VAR}{_SONIC_T}|{_SONIC_T}{_VAR}|tsts|tctc", "sigma_theta", "K2"),
    ("co2(conc(entration)?|molefraction|mixingratio|(molar)?density)?", "co2", ""),
    ("(fc|fco2|co2flux|fluxco2)(wpl|molar|mass)?|wco2", "co2_flux", ""),
)


def parse_extra(name: str) -> Name | None:
    """The parts of a name whose every word belongs to one of these quantities."""
    words, numbers, _, unit = words_of(name)
    for aside in ({"|"}, {"|", *NEUTRAL} - {"sonic"}, {"|", *NEUTRAL, *BOOMS} - {"w"}):
        stem = "".join(word for word in words if word not in aside)
        for pattern, variable, implied in _NAMES:
            if re.fullmatch(pattern, stem):
                parsed = dataclasses.replace(parse_name(name), veto="", unknown=())
                indexed = parsed.indexed or not parsed.digits  # A bare number is seldom metres.
                said = {"variable": variable, "stem": stem, "unit": implied or unit}
                return dataclasses.replace(parsed, **said, numbers=numbers, indexed=indexed)  # type: ignore[arg-type]
    return None


def choose_extras(extras: list[Column]) -> None:
    """Leave out those with no height, those that may be no sonic's, and second accounts."""
    sonics = {column.place for column in in_use(extras, "sigma_w")}
    for column in in_use(extras):
        stem = column.parsed.stem
        by_name = column.variable == "sigma_theta" and "variable" not in column.said
        if column.height is None and column.variable != "co2_flux":
            column.ignored = NO_HEIGHT
        elif by_name and stem == "sigmatheta" and not column.unit:
            column.ignore("with no unit, it may be the deviation of the direction")
        elif by_name and "son" not in stem and column.place not in sonics:
            column.ignore("with no sigma_w at its height, it may be no sonic's")

    def rank(column: Column) -> tuple[bool, bool, int]:
        return column.unit[-3:] == "/m3", "mixing" in column.parsed.stem, column.rank

    for column in in_use(extras):
        rivals = [c for c in in_use(extras, column.variable) if c.place == column.place]
        if rank(column) > min(map(rank, rivals)):
            column.ignore("another column gives it more directly")

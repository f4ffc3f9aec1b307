"""What the solvers need of a file, in the roles that `--use` names, for tables and grids alike."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxsl.io.tables._lines import listing
from jaxsl.io.tables._names import plain
from jaxsl.io.tables._units import UNITS, unit_named
from jaxsl.io.tables._vocabulary import HINTS

# Any other role has the name of its variable.
_VARIABLES = {
    "wind": "wind_speed",
    "u": "wind_u",
    "v": "wind_v",
    "temperature": "air_temperature",
    "q": "specific_humidity",
    "q_surface": "surface_humidity",
    "heat_flux": "sensible_heat_flux",
    **dict.fromkeys(("z", "z_theta", "z_q"), "height"),
}
HEIGHT_OF = {
    **dict.fromkeys(("wind", "u", "v"), "z"),
    "temperature": "z_theta",
    **dict.fromkeys(("q", "mixing_ratio", "dew_point", "relative_humidity"), "z_q"),
    "vapour_pressure": "z_q",
}
_SOMETHING_ELSE = re.compile(r"\b(net|up|upward|upwelling|outgoing|reflected|tendency|ptdy)\b")


def variable_of(role: str) -> str:
    """The variable of the site file that plays a role."""
    return _VARIABLES.get(role, role)


def si_unit_of(variable: str) -> str:
    """The unit in which the solvers take a variable."""
    return next(name for name, unit in UNITS[variable].items() if (unit[0], unit[2]) == (1, 0))


def number_in(text: str | float) -> float | None:
    """The finite number that an option gives, if it gives one."""
    try:
        number = float(str(text).replace("−", "-"))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


class Need(NamedTuple):
    """Roles that can stand in for each other, the preferred first; "u+v" is a pair.

    With none of them the first takes `default`, or is left out if it is `optional`.
    """

    choices: str
    default: float | None = None
    optional: bool = False

    @property
    def roles(self) -> list[str]:
        return self.choices.replace("+", " ").split()

    def alternatives(self, use: Mapping[str, object]) -> list[list[str]]:
        """The sets of roles to try in turn. One that the user has named is the only one."""
        choices = [choice.split("+") for choice in self.choices.split()]
        named = [each for each in choices if any(use.get(role) is not None for role in each)]
        return named[:1] or choices


RADIATION = (Need("shortwave", 150.0), Need("longwave", 370.0))
AT_SEA = (Need("pressure sea_level_pressure", 101500.0), Need("latitude", 45.0))
SEA_STATE = (
    Need("salinity", 35.0),
    Need("phase_speed peak_period", optional=True),
    Need("rain", optional=True),
)
CURRENT = Need("current_u+current_v current_speed+current_direction", optional=True)
WAVE_HEIGHT = Need("wave_height", optional=True)


def might_hold(role: str, unused: Mapping[str, tuple[str, str]]) -> str:
    """Those of the `unused` columns, given with description and unit, that suggest a role."""
    variable = {"u": "wind_speed", "q": "relative_humidity"}.get(role, variable_of(role))
    hint, found = HINTS.get(variable, "(?!)"), []
    for name, (described, unit) in unused.items():
        words = re.sub(r"[\W_]+|(?<=[a-z]{2})(?=\d)|(?<=[a-y])\d+$", " ", plain(name))
        by_unit = variable == "pressure" and unit_named(variable, unit)
        text = f"{words} {plain(described)}"
        if (by_unit or re.search(hint, text)) and not _SOMETHING_ELSE.search(text):
            found.append(name)
    return listing(found)


def says_skin(*texts: object) -> bool:
    """Whether a temperature's names say that it is of the sea's skin, and not of the water."""
    said = re.sub(r"sub\W?_?skin", "", " ".join(map(str, texts)).lower())
    return bool(re.search(r"skin|radiometr|infra.?red", said))

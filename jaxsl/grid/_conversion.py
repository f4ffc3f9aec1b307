"""What a `units` attribute means for each argument of a solver."""

import math
import re
from typing import NamedTuple

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._needs import si_unit_of, variable_of
from jaxsl.io.tables._units import LIMITS, UNITS, in_terms_of, says_nothing

# What NetCDF holds where nothing was written. xarray masks it only if an attribute declares it.
_UNWRITTEN = 9.969209968386869e36
_COLDEST = -98.5  # In degC. The fill values -99 and -99.9 lie below, and no weather does.


class Conversion(NamedTuple):
    """SI value = scale * value + offset. A size above `ceiling` is no measurement in that unit."""

    unit: str
    scale: float = 1.0
    offset: float = 0.0
    ceiling: float = math.inf

    def apply(self, values: np.ndarray) -> None:
        """Convert floats in place. Those above the ceiling become inf, which is INVALID."""
        values[values == _UNWRITTEN] = np.nan
        if self.unit == "degC":
            values[values < _COLDEST] = np.inf
        if (self.scale, self.offset) != (1, 0):
            with np.errstate(over="ignore"):
                values *= self.scale
            values += self.offset
        values[np.abs(values) > self.ceiling] = np.inf


# These arguments of the solvers are no roles, and have the units of the variable beside them.
_LIKE = {
    "wind_u": "u_surface v_surface current minimum wind_cap lightest hurricane",
    "potential_temperature": "theta theta_surface last_temperature",
    "height": "z0q ice_z0m ice_z0h depth thickest largest",
    "sensible_heat_flux": "wtheta",
}
_VARIABLE_OF = {name: variable for variable, names in _LIKE.items() for name in names.split()}


def _variable(argument: str) -> str | None:
    variable = _VARIABLE_OF.get(argument, variable_of(argument))
    return variable if variable in UNITS else None


def si_unit(argument: str) -> str:
    """The unit in which the solvers take this argument."""
    variable = _variable(argument)
    return "K m/s" if argument == "wtheta" else si_unit_of(variable) if variable else "1"


def conversion(argument: str, units: object, label: str) -> Conversion:
    """From `units` to the argument's SI unit. No units at all mean SI; unknown ones are refused.

    Arithmetic keeps attributes, so `celsius + 273.15` still says degC. The ceiling catches that,
    and fill values such as 9999 and 1e20 that a file does not declare.
    """
    variable, si = _variable(argument) or "log_z0h", si_unit(argument)
    ceiling = 50.0 if argument == "wtheta" else LIMITS.get(variable, (0, math.inf))[1]
    text = "" if units is None else str(units).strip()
    if not text or (si == "1" and says_nothing(variable, text)):
        return Conversion(si, ceiling=ceiling)
    # A heat flux is either kinematic or in watts, and no field gives the density to convert it.
    known = [si] if variable == "sensible_heat_flux" else list(UNITS[variable])
    factor, name = in_terms_of(variable, text) or (0.0, "")
    if name in known and not re.fullmatch(r"cm ?(/s|s-1)", text if argument == "wtheta" else ""):
        unit = UNITS[variable][name]
        return Conversion(name, factor * unit.scale, unit.offset, ceiling)
    raise InputError(
        f"{label} has the units {text!r}, which cannot be converted to {si}; "
        f"give it in {', '.join(known)}, or correct its units"
    )

"""The formulas of moist air, in SI units, with no check of their inputs.

They take NumPy or JAX arrays and answer in kind. A file is therefore read in float64 without
compiling anything, by the same formulas that the solvers trace.
"""

from typing import Any

import numpy as np

from jaxsl._core.arrays import Values
from jaxsl.physics.constants import (
    DRY_LAPSE_RATE,
    GAS_CONSTANT,
    MOLAR_MASS_RATIO,
    VIRTUAL_COEFFICIENT,
    ZERO_CELSIUS,
)

_HEAT_OF_FUSION = 3.34e5  # J/kg
_SCALE_HEIGHT = 8400.0  # This is R T/g near 14 degrees Celsius, in m.


def _exp(x: Values) -> Any:
    return (x.__array_namespace__() if hasattr(x, "__array_namespace__") else np).exp(x)


def saturation_vapor_pressure(temperature: Values, pressure: Values, ice: bool = False) -> Any:
    """Over plane water or ice, with the enhancement by air (Buck 1981)."""
    return saturation_at_celsius(temperature - ZERO_CELSIUS, pressure, ice)


def saturation_at_celsius(t: Values, pressure: Values, ice: bool = False) -> Any:
    """The same for a temperature in degrees Celsius, which float32 holds more finely."""
    if ice:
        return 611.15 * _exp(22.452 * t / (272.55 + t)) * (1.0003 + 4.18e-8 * pressure)
    return 611.21 * _exp(17.502 * t / (240.97 + t)) * (1.0007 + 3.46e-8 * pressure)


def vapor_pressure(q: Values, pressure: Values) -> Any:
    """The inverse of `specific_humidity`."""
    return q * pressure / (MOLAR_MASS_RATIO + (1 - MOLAR_MASS_RATIO) * q)


def specific_humidity(vapor_pressure: Values, pressure: Values) -> Any:
    """The mass of vapour over that of the moist air."""
    return MOLAR_MASS_RATIO * vapor_pressure / (pressure - (1 - MOLAR_MASS_RATIO) * vapor_pressure)


def virtual_temperature(temperature: Values, q: Values) -> Any:
    """The temperature at which dry air would have the same density."""
    return temperature * (1 + VIRTUAL_COEFFICIENT * q)


def air_density(temperature: Values, q: Values, pressure: Values) -> Any:
    """The density of moist air as an ideal gas."""
    return pressure / (GAS_CONSTANT * virtual_temperature(temperature, q))


def latent_heat(temperature: Values, ice: bool = False) -> Any:
    """The heat of vaporisation, linear as in COARE 3.5, or that of sublimation at 273.15 K."""
    t = temperature - ZERO_CELSIUS
    return 2.501e6 + (_HEAT_OF_FUSION + 0 * t if ice else -2370 * t)


def air_viscosity(temperature: Values) -> Any:
    """The kinematic viscosity near sea level, as in COARE."""
    t = temperature - ZERO_CELSIUS
    return 1.326e-5 * (1 + t * (6.542e-3 + t * (8.301e-6 - 4.84e-9 * t)))


def potential_temperature(temperature: Values, z: Values) -> Any:
    """The potential temperature at height z, referred to the ground and not to 1000 hPa."""
    return temperature + DRY_LAPSE_RATE * z


def pressure_above(pressure: Values, rise: Values) -> Any:
    """The hydrostatic pressure `rise` metres higher."""
    return pressure * _exp(-rise / _SCALE_HEIGHT)

"""Specific humidity from each of the measures of humidity that towers report."""

import numpy as np

from jaxsl._core.arrays import Values
from jaxsl.physics import _thermodynamics as air
from jaxsl.physics.constants import GAS_CONSTANT, MOLAR_MASS_RATIO


def specific_humidity(
    variable: str, values: np.ndarray, temperature: Values, pressure: Values
) -> np.ndarray:
    """In kg/kg, from SI units. Saturation is over water, also in frost, as hygrometers have it."""
    with np.errstate(all="ignore"):  # Impossible values pass, for the fit to screen.
        match variable:
            case "specific_humidity":
                return values
            case "mixing_ratio":
                return values / (1 + values)
            case "dew_point":
                vapour = air.saturation_vapor_pressure(values, pressure)
            case "relative_humidity":
                vapour = values * air.saturation_vapor_pressure(temperature, pressure)
            case "vapour_density":
                vapour = values * temperature * GAS_CONSTANT / MOLAR_MASS_RATIO
            case "vapour_mole_fraction":
                vapour = values * pressure
            case _:
                vapour = values
        return air.specific_humidity(vapour, pressure)

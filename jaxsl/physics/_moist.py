"""Thermodynamics of moist air, with its inputs checked. The formulas are in `_thermodynamics`."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl._core.validation import LOWEST_Q, LOWEST_RELATIVE_HUMIDITY, Validator
from jaxsl.physics import _thermodynamics
from jaxsl.physics.constants import STANDARD_PRESSURE


def by_phase(check: Validator, ice: bool | Values, formula: Callable[[bool], Array]) -> Array:
    """The formula for ice where `ice` is true or 1, and for water where it is false or 0."""
    if isinstance(ice, bool):
        return formula(ice)
    frozen = check.admit(ice, (ice == 0) | (ice == 1), 0.0) == 1
    return jnp.where(frozen, formula(True), formula(False))


def checked_humidity(
    check: Validator, temperature: Array, fraction: Values, pressure: Array, ice: bool | Values
) -> Array:
    """Specific humidity, from checked inputs. The vapour may not exceed the pressure."""
    vapor = fraction * by_phase(
        check, ice, lambda x: _thermodynamics.saturation_vapor_pressure(temperature, pressure, x)
    )
    return _thermodynamics.specific_humidity(check.admit(vapor, vapor <= pressure, 0.0), pressure)


@point_function
def saturation_vapor_pressure(
    *, temperature: Values, pressure: Values = STANDARD_PRESSURE, ice: bool | Values = False
) -> Array:
    """The vapour pressure of air saturated over plane water or ice (Buck 1981).

    Args:
        temperature: K, 150 to 500. The fits are for 253 to 323 K over water, and for 223 to
            273 K over ice.
        pressure: of the air, which enhances the vapour pressure, Pa, >= 0.
        ice: whether the surface is ice; it may be an array.

    Returns:
        The pressure in Pa; NaN outside the ranges.

    >>> import jaxsl
    >>> print(f"{jaxsl.moist.saturation_vapor_pressure(temperature=293.15):.0f}")
    2347
    """
    check = Validator()
    air = check.temperature(temperature), check.between(pressure, 0.0)
    vapor = by_phase(check, ice, lambda x: _thermodynamics.saturation_vapor_pressure(*air, x))
    return check.blank(vapor)


@point_function
def specific_humidity(
    *,
    temperature: Values,
    relative_humidity: Values = 1.0,
    pressure: Values = STANDARD_PRESSURE,
    ice: bool | Values = False,
) -> Array:
    """Specific humidity; at saturation by default.

    Args:
        temperature: K, 150 to 500.
        relative_humidity: a fraction, >= -0.05. Over sea water it is 0.98.
        pressure: Pa, >= 1.
        ice: whether the fraction refers to saturation over ice; it may be an array.

    Returns:
        kg/kg; NaN outside the ranges, and where the vapour pressure would exceed `pressure`.
    """
    check = Validator()
    kelvin, fraction = (
        check.temperature(temperature),
        check.between(relative_humidity, LOWEST_RELATIVE_HUMIDITY),
    )
    return check.blank(checked_humidity(check, kelvin, fraction, check.between(pressure, 1.0), ice))


@point_function
def virtual_temperature(*, temperature: Values, q: Values) -> Array:
    """T (1 + 0.61 q), the temperature at which dry air would have the same density.

    Args:
        temperature: actual or potential, K, 150 to 500.
        q: specific humidity, kg/kg, >= -0.001.

    Returns:
        The virtual temperature in K; NaN outside the ranges.
    """
    check = Validator()
    air = check.temperature(temperature), check.between(q, LOWEST_Q)
    return check.blank(_thermodynamics.virtual_temperature(*air))


@point_function
def air_density(
    *, temperature: Values, q: Values = 0.0, pressure: Values = STANDARD_PRESSURE
) -> Array:
    """The density of moist air as an ideal gas.

    Args:
        temperature: K, 150 to 500.
        q: specific humidity, kg/kg, >= -0.001.
        pressure: Pa, >= 0.

    Returns:
        The density in kg/m3; NaN outside the ranges.
    """
    check = Validator()
    air = check.temperature(temperature), check.between(q, LOWEST_Q), check.between(pressure, 0.0)
    return check.blank(_thermodynamics.air_density(*air))


@point_function
def latent_heat(*, temperature: Values, ice: bool | Values = False) -> Array:
    """The heat of vaporisation, linear in temperature as in COARE 3.5.

    Args:
        temperature: K, 150 to 500.
        ice: give the heat of sublimation, at its value for 273.15 K; it may be an array.

    Returns:
        The heat in J/kg; NaN outside the range.
    """
    check = Validator()
    kelvin = check.temperature(temperature)
    return check.blank(by_phase(check, ice, lambda x: _thermodynamics.latent_heat(kelvin, x)))


@point_function
def air_viscosity(*, temperature: Values) -> Array:
    """The kinematic viscosity of air near sea level, as in COARE.

    Args:
        temperature: K, 150 to 500.

    Returns:
        The viscosity in m2/s; NaN outside the range.
    """
    check = Validator()
    return check.blank(_thermodynamics.air_viscosity(check.temperature(temperature)))

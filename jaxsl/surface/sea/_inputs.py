"""What the air-sea schemes share: marine observations, checked and turned into equations."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._core.validation import LOWEST_RELATIVE_HUMIDITY, Validator, require_kind
from jaxsl._numerics.elementary import inverse_sqrt
from jaxsl.closures._closure import Closure
from jaxsl.closures.forms._functions import power_from_zero
from jaxsl.physics import _thermodynamics
from jaxsl.physics._moist import checked_humidity
from jaxsl.physics.constants import (
    GAS_CONSTANT,
    HEAT_CAPACITY,
    LONGWAVE_RANGE,
    MOLAR_MASS_RATIO,
    SHORTWAVE_RANGE,
    VIRTUAL_COEFFICIENT,
    ZERO_CELSIUS,
)
from jaxsl.surface._fluxes import SEA_SCHEMES
from jaxsl.surface._gustiness import Gustiness, checked_gustiness
from jaxsl.surface._wind import Wind
from jaxsl.surface.coupled._cool_skin import CoolSkin, Skin
from jaxsl.surface.coupled._equations import SLOWEST_SPEED, Equations, Geometry, SurfaceAir
from jaxsl.surface.coupled._geometry import Heights

_OCEAN_FREEZES = 271.23
# Water that reads up to so much below its freezing point passes, as a skin or a sensor's error can.
SUPERCOOLING = 1.0
_VAPOR_HEAT_CAPACITY = 1860.0
_SEA_HUMIDITY = 0.98
# Sensors overshoot: hygrometers in fog, pyranometers at night. Beyond 1.5 it is a percentage.
_HIGHEST_HUMIDITY = 1.5


def gravity_at(latitude: Array) -> Array:
    """Normal gravity on the WGS 84 ellipsoid (Somigliana's formula)."""
    square = jnp.sin(jnp.deg2rad(latitude)) ** 2
    return 9.7803253359 * (1 + 1.93185265e-3 * square) * inverse_sqrt(1 - 6.69437999e-3 * square)


class SkinInputs(NamedTuple):
    """The constants of a cool skin, and the downward radiation that it meets."""

    constants: CoolSkin
    shortwave: Values
    longwave: Values


def skin_inputs(
    cool_skin: bool | CoolSkin, shortwave: Values, longwave: Values
) -> SkinInputs | None:
    """What the argument `cool_skin` asks for."""
    require_kind("cool_skin", cool_skin, bool | CoolSkin, "True, False or a jaxsl.CoolSkin")
    if cool_skin is False:
        return None
    return SkinInputs(CoolSkin() if cool_skin is True else cool_skin, shortwave, longwave)


class MarineAir(eqx.Module):
    """The air over the sea. It has one of the two humidities."""

    wind: Wind
    temperature: Values
    relative_humidity: Values | None
    q: Values | None
    is_neutral: bool = eqx.field(static=True)

    def __check_init__(self) -> None:
        if (self.relative_humidity is None) == (self.q is None):
            raise TypeError("give either `relative_humidity=` or the specific humidity, `q=`")
        require_kind("neutral", self.is_neutral, bool, "True or False")


def along_current(current: Values, u_surface: Values) -> Values:
    """The water's velocity along u, under either of its names."""
    if isinstance(current, Array) and isinstance(u_surface, Array):
        raise TypeError("`current=` is another name for `u_surface=`; give one of the two")
    return current if isinstance(current, Array) else u_surface


class Water(NamedTuple):
    """The surface as the air meets it. `Skin` describes the last three."""

    temperature: Array
    q: Array
    latent_heat: Array
    expansion: Array
    saltiness: Values
    liquid: Values = 1.0


def ocean_expansion(temperature: Array) -> Array:
    """The thermal expansion of sea water of 35 psu, in 1/K, as COARE has it."""
    return 2.1e-5 * power_from_zero(jnp.maximum(temperature - (ZERO_CELSIUS - 3.2), 0.0), 0.79)


class SeaInputs(eqx.Module):
    """The arguments of an air-sea scheme, as COARE 3.5 treats them; `coare35` describes them.

    Another scheme overrides the pieces in which it differs.
    """

    highest_wind: ClassVar[float] = 25.0
    least_speed: ClassVar[float] = SLOWEST_SPEED
    scheme: ClassVar[str] = "coare35"

    air: MarineAir
    sea_temperature: Values
    pressure: Values
    latitude: Values
    heights: Heights
    gustiness: Gustiness | None
    skin: SkinInputs | None

    def water(self, check: Validator, pressure: Array) -> Water:
        """The open ocean."""
        sea = check.temperature(self.sea_temperature)
        check.require(sea >= _OCEAN_FREEZES - SUPERCOOLING)
        q = checked_humidity(check, sea, _SEA_HUMIDITY, pressure, ice=False)
        return Water(sea, q, _thermodynamics.latent_heat(sea), ocean_expansion(sea), 0.026)

    def heat_and_lapse(self, q: Array, gravity: Array) -> tuple[Values, Values]:
        """The air's heat capacity, and its adiabatic fall of temperature with height."""
        return HEAT_CAPACITY, 0.0098

    def geometry(self, check: Validator, wind: Array) -> Geometry:
        """The heights and the roughness."""
        return self.heights.checked(check)

    def completed(self, check: Validator, equations: Equations, air: Array, q: Array) -> Equations:
        """The equations with whatever else the scheme derives from them and from the air."""
        return equations

    def equations(self, closure: Closure) -> Equations:
        check = Validator()
        check.require(closure._in_range())
        (u, v, wind), air = self.air.wind.checked(check), check.temperature(self.air.temperature)
        below, geometry = check.pressure(self.pressure), self.geometry(check, wind)
        sea, gravity = self.water(check, below), gravity_at(check.signed(self.latitude, 90))
        pressure, (integrals, pressure_lapse) = below, SEA_SCHEMES[self.scheme]
        if pressure_lapse:
            pressure = check.pressure(below - pressure_lapse * geometry.height_h)
        if self.air.q is None:
            fraction = self.air.relative_humidity
            fraction = check.between(fraction, LOWEST_RELATIVE_HUMIDITY, _HIGHEST_HUMIDITY)
            q = checked_humidity(check, air, fraction, pressure, ice=False)
        else:
            q = check.humidity(self.air.q)
        density = _thermodynamics.air_density(air, q, pressure)
        heat_capacity, lapse = self.heat_and_lapse(q, gravity)
        q_slope = MOLAR_MASS_RATIO * sea.latent_heat * sea.q / (GAS_CONSTANT * sea.temperature**2)
        skin = self.skin and Skin(
            constants=check.model(self.skin.constants),
            sea_temperature=sea.temperature,
            shortwave=check.between(self.skin.shortwave, *SHORTWAVE_RANGE),
            longwave=check.between(self.skin.longwave, *LONGWAVE_RANGE),
            air_density=density,
            heat_capacity=heat_capacity,
            latent_heat=sea.latent_heat,
            gravity=gravity,
            expansion=sea.expansion,
            saltiness=sea.saltiness,
            q_slope=q_slope,
            liquid=sea.liquid,
        )
        surface = u, v, sea.temperature, sea.q, density, sea.latent_heat, below, heat_capacity
        equations = Equations(
            closure=closure,
            integrals=integrals,
            geometry=geometry,
            air=SurfaceAir(*surface, scheme=self.scheme, highest_wind=self.highest_wind),
            wind=wind,
            theta_step=air - sea.temperature + lapse * geometry.height_h,
            q_step=q - sea.q,
            viscosity=_thermodynamics.air_viscosity(air),
            gravity=gravity,
            buoyancy_per_theta=gravity / air,
            buoyancy_per_q=gravity * VIRTUAL_COEFFICIENT,
            gustiness=checked_gustiness(check, self.gustiness),
            skin=skin,
            status=check.status(),
            least_speed=self.least_speed,
            wind_is_neutral=self.air.is_neutral,
        )
        equations = self.completed(check, equations, air, q)
        return dataclasses.replace(equations, status=check.status())


class ModelInputs(SeaInputs):
    """The same for the schemes of weather and ocean models, whose air holds heat in its vapour."""

    def heat_and_lapse(self, q: Array, gravity: Array) -> tuple[Values, Values]:
        heat_capacity = HEAT_CAPACITY + _VAPOR_HEAT_CAPACITY * q
        return heat_capacity, gravity / heat_capacity

"""The COARE 3.6 air-sea fluxes: 3.5 with salinity, the state of the sea, rain and ice."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values, power
from jaxsl._core.lengths import point_function
from jaxsl._core.validation import Validator
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.closures.forms._functions import power_from_zero
from jaxsl.physics import _thermodynamics
from jaxsl.physics._moist import by_phase, checked_humidity
from jaxsl.physics.constants import (
    GAS_CONSTANT,
    HEAT_CAPACITY,
    MOLAR_MASS_RATIO,
    SEA_HEAT_CAPACITY,
    ZERO_CELSIUS,
)
from jaxsl.surface._fluxes import Fluxes
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface._points import Control
from jaxsl.surface._solution import Solution
from jaxsl.surface._wind import Wind
from jaxsl.surface.coupled._cool_skin import CoolSkin
from jaxsl.surface.coupled._equations import Equations, Geometry, Rain
from jaxsl.surface.coupled._geometry import Heights
from jaxsl.surface.coupled._solver import solve_coupled
from jaxsl.surface.roughness._either import EitherMomentum, EitherScalar
from jaxsl.surface.roughness._momentum import (
    Coare,
    MomentumRoughness,
    SeaState,
)
from jaxsl.surface.roughness._scalar import (
    Andreas,
    CoareScalar,
    ScalarRoughness,
)
from jaxsl.surface.sea._inputs import (
    SUPERCOOLING,
    MarineAir,
    SeaInputs,
    Water,
    along_current,
    ocean_expansion,
    skin_inputs,
)

_CLOSURE = as_closure("coare35")
_Z0H, _ICE_Z0H, _GUSTINESS = CoareScalar(), Andreas(), Gustiness()
# These lie beyond anything measured, and below the 99 with which buoys mark a missing value.
_HIGHEST_SALINITY, _FASTEST_WAVES, _HIGHEST_WAVES = 50.0, 60.0, 40.0
_HEAVIEST_RAIN = 900.0


def _freezing_point(salinity: Array) -> Array:
    """Of sea water at the surface, in K, for a salinity in psu (UNESCO 1983)."""
    root = jnp.sqrt(salinity)
    return ZERO_CELSIUS + salinity * (-0.0575 + 1.710523e-3 * root - 2.154996e-4 * salinity)


def _fresh_expansion(temperature: Array) -> Array:
    """The thermal expansion of fresh water in 1/K: COARE's fit, held at its value for 1 degC."""
    warmth = jnp.maximum(temperature - (ZERO_CELSIUS + 1), 0.0)
    return 2.2e-5 * power_from_zero(warmth, 0.82) - 5e-5


def _usual_wave_height(phase_speed: Array, wind: Array, z: Array) -> Array:
    """COARE's estimate of the significant height, from the wind brought roughly to 10 m."""
    wind = jnp.sqrt(wind**2 + 0.25) * 11.513 / jnp.maximum(jnp.log(1e4 * z), 1.0)
    height = (0.02 * power(phase_speed / wind, 1.1) - 0.0025) * wind**2
    return jnp.clip(height, 0.25, _HIGHEST_WAVES)


def _rain(
    rate: Array, is_known: Array, air: Array, q: Array, density: Array, latent_heat: Array
) -> Rain:
    """Drops cool by evaporation to the wet-bulb temperature (Gosnell et al. 1995)."""
    celsius = air - ZERO_CELSIUS
    vapor_diffusivity = 2.11e-5 * power(air * (1 / ZERO_CELSIUS), 1.94)
    conductivity = 0.02411 * (1 + celsius * (3.309e-3 - 1.44e-6 * celsius))
    q_slope = MOLAR_MASS_RATIO * q * latent_heat / (GAS_CONSTANT * air**2)
    wet_bulb = 1 / (1 + q_slope * latent_heat * density * vapor_diffusivity / conductivity)
    return Rain(rate * (SEA_HEAT_CAPACITY / 3600) * wet_bulb, air, q, is_known)


class _Coare36Inputs(SeaInputs):
    scheme: ClassVar[str] = "coare36"

    salinity: Values
    waves: tuple[Values, Values | None] | None
    rain: Values | None
    ice: tuple[Values, Any, Any] | None  # This holds where there is ice, its z0m and its z0h.

    def water(self, check: Validator, pressure: Array) -> Water:
        sea = check.temperature(self.sea_temperature)
        salinity = check.between(self.salinity, 0, _HIGHEST_SALINITY)
        ice, share = False if self.ice is None else self.ice[0], salinity * (1 / 35)
        freezing = _freezing_point(salinity) - SUPERCOOLING
        is_possible = {True: sea <= ZERO_CELSIUS + SUPERCOOLING, False: sea >= freezing}
        check.require(by_phase(check, ice, is_possible.__getitem__))
        liquid = by_phase(check, ice, lambda frozen: jnp.asarray(not frozen, sea.dtype))
        fresh = _fresh_expansion(sea)
        return Water(
            temperature=sea,
            q=checked_humidity(check, sea, 1 - 0.02 * share * liquid, pressure, ice),
            latent_heat=by_phase(check, ice, lambda x: _thermodynamics.latent_heat(sea, x)),
            expansion=fresh + (ocean_expansion(sea) - fresh) * share,
            saltiness=7.5e-4 * salinity * liquid,
            liquid=liquid,
        )

    def heat_and_lapse(self, q: Array, gravity: Array) -> tuple[Values, Values]:
        return HEAT_CAPACITY, gravity * (1 / HEAT_CAPACITY)

    def geometry(self, check: Validator, wind: Array) -> Geometry:
        geometry = self.heights.checked(check)
        if self.waves is not None:
            # As in COARE, the wind stands in for what is not known of the waves.
            speed, height = self.waves
            is_known = ~jnp.isnan(speed)
            speed = jnp.where(is_known, speed, 10.0)
            speed = check.admit(speed, (speed > 0) & (speed <= _FASTEST_WAVES), 10.0)
            usual = _usual_wave_height(speed, wind, geometry.height)
            height = usual if height is None else jnp.where(jnp.isnan(height), usual, height)
            waves = SeaState(speed, check.between(height, 0, _HIGHEST_WAVES))
            geometry = geometry._replace(
                z0m=EitherMomentum(is_known.astype(wind.dtype), waves, geometry.z0m)
            )
        if self.ice is None:
            return geometry
        frozen, z0m, z0h = self.ice
        with check.only_where(frozen == 1):
            of_ice = self.heights._replace(z0m=z0m, z0h=z0h).checked(check)
        return geometry._replace(
            z0m=EitherMomentum(frozen, of_ice.z0m, geometry.z0m),
            z0h=EitherScalar(frozen, of_ice.z0h, geometry.z0h),
        )

    def completed(self, check: Validator, equations: Equations, air: Array, q: Array) -> Equations:
        if self.rain is None:
            return equations
        # Rain changes no other output, so a gap in it spoils only its own.
        is_known, surface = ~jnp.isnan(self.rain), equations.air
        rate = check.between(jnp.where(is_known, self.rain, 0.0), 0, _HEAVIEST_RAIN)
        rain = _rain(rate, is_known, air, q, surface.density, surface.latent_heat)
        return dataclasses.replace(equations, air=dataclasses.replace(surface, rain=rain))


@point_function
def coare36(
    *,
    wind: Values | None = None,
    temperature: Values,
    relative_humidity: Values | None = None,
    sea_temperature: Values,
    z: Values = 10.0,
    pressure: Values = 101500.0,
    cool_skin: bool | CoolSkin = True,
    z_theta: Values | None = None,
    z_q: Values | None = None,
    shortwave: Values = 150.0,
    longwave: Values = 370.0,
    latitude: Values = 45.0,
    current: Values = 0.0,
    gustiness: Gustiness = _GUSTINESS,
    z0m: Values | MomentumRoughness | None = None,
    z0h: Values | ScalarRoughness = _Z0H,
    closure: Closure | str = _CLOSURE,
    salinity: Values = 35.0,
    phase_speed: Values | None = None,
    wave_height: Values | None = None,
    rain: Values | None = None,
    ice: bool | Values = False,
    ice_z0m: Values | MomentumRoughness = 5e-4,
    ice_z0h: Values | ScalarRoughness = _ICE_Z0H,
    u: Values | None = None,
    v: Values = 0.0,
    u_surface: Values = 0.0,
    v_surface: Values = 0.0,
    q: Values | None = None,
    neutral: bool = False,
    steps: int | None = None,
    guess: Solution | None = None,
    where: bool | Values = True,
) -> Fluxes:
    """Air-sea fluxes by COARE 3.6 (Fairall et al. 1996, 2003; Edson et al. 2013), to convergence.

    Arguments broadcast. A wind over 25 m/s is marked `extrapolated`. `jaxsl.warm_layer.scan` adds
    the diurnal warm layer, and the albedo that goes with the height of the sun.

    Args:
        wind: speed at z, m/s, 0 to 200.
        temperature: of the air at z_theta (not potential), K, 150 to 500.
        relative_humidity: at z_q, over water, as a fraction; above 1.5 it is INVALID.
        sea_temperature: K; just below the skin with `cool_skin`, else that of the surface itself.
            Water over 1 K below its freezing point is INVALID, as is ice over 1 K above 0 degC.
        z: height of the wind, m, > 0.
        pressure: at the surface, Pa, 10,000 to 200,000.
        cool_skin: whether to model the skin, or a `CoolSkin` with other constants.
        z_theta: height of the temperature, m; z by default.
        z_q: height of the humidity, m; z_theta by default.
        shortwave: downward sunlight, W/m2, -50 to 2500; used by the skin only.
        longwave: downward thermal radiation, W/m2, 0 to 900; likewise.
        latitude: degrees, for gravity.
        current: of the surface along the wind, m/s.
        gustiness: holds the height of the boundary layer, 600 m by default.
        z0m: another roughness of the water than `jaxsl.roughness.Coare`, or with waves `SeaState`.
        z0h: another scalar roughness of the water.
        closure: other stability functions.
        salinity: psu, 0 to 50.
        phase_speed: of the dominant waves, m/s, above 0 and up to 60. With it, waves set z0m,
            except where it is NaN.
        wave_height: their significant height, m, 0 to 40. Where it is NaN or not given, it is
            estimated from the wind.
        rain: mm/h, 0 to 900. With it, the result has `rain_heat_flux`, which alone is NaN in gaps.
        ice: where the surface is ice, which has no skin or waves and which sublimates.
        ice_z0m: the roughness length of ice, m.
        ice_z0h: its scalar roughness.
        u: in place of `wind`, one component of the wind at z, m/s.
        v: the other component.
        u_surface: the current along u, m/s, in place of `current`.
        v_surface: the current along v.
        q: in place of `relative_humidity`, specific humidity at z_q, kg/kg, -0.001 to 0.5.
        neutral: the wind is the equivalent neutral one at z, as a scatterometer gives it.
        steps: take so many of Newton's steps and no search; see `solve_fluxes`.
        guess: an earlier result, from which those steps start.
        where: solve only where it is true. Elsewhere all outputs are 0, and the status OK.

    Returns:
        The fluxes, positive upward, their scales and a `Status` at each point.

    >>> import jaxsl
    >>> s = jaxsl.coare36(wind=8, temperature=298, relative_humidity=0.8, sea_temperature=300)
    >>> print(f"{s.stress:.3f} {s.sensible_heat_flux:.0f} {s.latent_heat_flux:.0f}")
    0.094 19 157
    """
    if phase_speed is None and wave_height is not None:
        raise TypeError("`wave_height=` needs `phase_speed=`, which is 1.56 times the peak period")
    if phase_speed is not None and z0m is not None:
        raise TypeError("give either `z0m=` or the waves, which set it")
    velocity = Wind.given(wind, u, v, along_current(current, u_surface), v_surface)
    inputs = _Coare36Inputs(
        air=MarineAir(velocity, temperature, relative_humidity, q, neutral),
        sea_temperature=sea_temperature,
        pressure=pressure,
        latitude=latitude,
        gustiness=gustiness,
        heights=Heights(z, z_theta, z_q, Coare() if z0m is None else z0m, z0h),
        skin=skin_inputs(cool_skin, shortwave, longwave),
        salinity=salinity,
        waves=None if phase_speed is None else (phase_speed, wave_height),
        rain=rain,
        ice=None if ice is False else (ice, ice_z0m, ice_z0h),
    )
    control = Control(steps, guess, where)
    return solve_coupled(as_closure(closure), inputs, jnp.result_type(temperature), control)

"""The temperature of the surface, solved together with the fluxes that it drives."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl._core.status import Status, has_answer
from jaxsl._core.validation import (
    HIGHEST_TEMPERATURE,
    LOWEST_TEMPERATURE,
    Validator,
)
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.physics.constants import (
    LONGWAVE_RANGE,
    SHORTWAVE_RANGE,
    STANDARD_PRESSURE,
)
from jaxsl.surface._fluxes import EnergyBalance
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface._points import Control
from jaxsl.surface._solution import Solution
from jaxsl.surface._wind import Wind
from jaxsl.surface.coupled._equations import Equations, Transfer, Turbulence
from jaxsl.surface.coupled._geometry import Heights
from jaxsl.surface.coupled._ground import Ground
from jaxsl.surface.coupled._moist import MoistInputs, checked_integrals, with_site
from jaxsl.surface.coupled._solver import fluxes_at, solve_coupled, state_by_status
from jaxsl.surface.roughness._canopy import Sublayer
from jaxsl.surface.roughness._momentum import MomentumRoughness
from jaxsl.surface.roughness._scalar import ScalarRoughness

# A conductance or a resistance may be huge, to pin the skin or to seal it, but not a fill value.
_LARGEST = 1e15


class _BalanceInputs(NamedTuple):
    """The arguments of `solve_energy_balance`. In `air`, the surface has the air's own values."""

    air: MoistInputs
    radiation: tuple[Values, Values, Values, Values]
    below: tuple[Values, Values]
    before: tuple[Values, Values, Values] | None
    resistance: Values
    warmest: Values | None
    ice: Values | None

    def equations(self, closure: Closure) -> Equations:
        check = Validator()
        equations = self.air.equations(closure, check)
        air, (shortwave, albedo, longwave, emissivity) = equations.air, self.radiation
        emissivity = check.admit(emissivity, (emissivity > 0) & (emissivity <= 1), 1.0)
        sunlight = (1 - check.between(albedo, 0, 1)) * check.between(shortwave, *SHORTWAVE_RANGE)

        def link(conductance: Values, temperature: Values) -> tuple[Array, Array]:
            depression = air.theta_surface - check.temperature(temperature)
            return check.between(conductance, 0, _LARGEST), depression

        def or_infinite(value: Values, stand_in: float) -> Array:
            return jnp.where(jnp.isposinf(value), stand_in, value)

        before = warmest = None
        if self.before is not None:
            capacity, seconds, temperature = self.before
            seconds = check.admit(seconds, (seconds > 0) & (seconds <= _LARGEST), 1.0)
            before = link(check.between(capacity, 0, _LARGEST) / seconds, temperature)
        if self.warmest is not None:
            is_free = jnp.isposinf(self.warmest)
            warmest = check.temperature(or_infinite(self.warmest, HIGHEST_TEMPERATURE))
            warmest = jnp.where(is_free, 10 * HIGHEST_TEMPERATURE, warmest)
        ground = Ground(
            theta=air.theta_surface,
            q=None if equations.q_step is None else air.q_surface,
            pressure=air.pressure,
            density=air.density,
            ice=None if self.ice is None else jnp.asarray(self.ice),
            absorbed=sunlight + emissivity * check.between(longwave, *LONGWAVE_RANGE),
            emissivity=emissivity,
            below=link(*self.below),
            before=before,
            resistance=check.between(or_infinite(self.resistance, _LARGEST), 0, _LARGEST),
            warmest=warmest,
        )
        return dataclasses.replace(equations, ground=ground, status=check.status())


def _outputs(equations: Equations, x: Turbulence, now: Transfer, status: Array) -> EnergyBalance:
    ground, depression = equations.ground, now.depression
    assert ground is not None and depression is not None
    is_laminar = status == Status.DECOUPLED
    depression = jnp.where(is_laminar, ground.laminar(is_laminar), depression)
    q_step = ground.q_step(depression, jnp.where(is_laminar, 0.0, x.ustar * now.moisture))[0]
    now = now._replace(depression=depression, q_step=q_step, q_star=now.moisture * q_step)
    air = dataclasses.replace(equations.air, latent_heat=ground.latent_heat(depression))

    skin = ground.theta - depression
    is_possible = (skin >= LOWEST_TEMPERATURE) & (skin <= HIGHEST_TEMPERATURE)
    has_skin = is_laminar | (status == Status.OK)
    status = jnp.where(has_skin & ~is_possible, Status.NO_SOLUTION.code, status)
    fluxes = fluxes_at(dataclasses.replace(equations, air=air), x, now, status)
    melt = jnp.zeros_like(skin)
    if ground.warmest is not None:
        turbulent = fluxes.sensible_heat_flux + fluxes.latent_heat_flux
        surplus = ground.available(depression) - jnp.where(has_answer(fluxes.status), turbulent, 0)
        is_held = depression <= ground.theta - ground.warmest
        melt = jnp.where(is_held & (surplus > 0), surplus, 0.0)
        skin = jnp.where(is_held, ground.warmest, skin)
    terms: dict[str, Any] = {
        "theta_surface": skin,
        "net_radiation": ground.net_radiation(depression),
        "ground_heat_flux": ground.ground_flux(depression),
        "melt": melt,
        "storage": ground.storage(depression),
    }
    fields: dict[str, Any] = {
        field.name: getattr(fluxes, field.name) for field in dataclasses.fields(fluxes)
    }
    fields |= {name: state_by_status(fluxes.status, value) for name, value in terms.items()}
    return EnergyBalance(**fields)


@point_function
def solve_energy_balance(
    closure: Closure | str,
    *,
    wind: Values | None = None,
    u: Values | None = None,
    theta: Values,
    z: Values,
    z0m: Values | MomentumRoughness,
    shortwave: Values,
    albedo: Values,
    longwave: Values,
    emissivity: Values,
    ground_temperature: Values,
    ground_conductance: Values,
    surface_resistance: Values = 0.0,
    max_temperature: Values | None = None,
    heat_capacity: Values | None = None,
    time_step: Values | None = None,
    last_temperature: Values | None = None,
    v: Values = 0.0,
    q: Values | None = None,
    z0h: Values | ScalarRoughness | None = None,
    z0q: Values | None = None,
    z_theta: Values | None = None,
    z_q: Values | None = None,
    d: Values = 0.0,
    u_surface: Values = 0.0,
    v_surface: Values = 0.0,
    pressure: Values = STANDARD_PRESSURE,
    gustiness: Gustiness | None = None,
    sublayer: Sublayer | None = None,
    layer_mean: bool = False,
    ice: bool | Values = False,
    steps: int | None = None,
    guess: Solution | None = None,
    where: bool | Values = True,
) -> EnergyBalance:
    """The skin's temperature Ts and humidity, together with the fluxes of `solve_fluxes` over it.

        (1 - albedo) shortwave + emissivity (longwave - sigma Ts^4) = H + LE + G + storage + melt

    G = ground_conductance (Ts - ground_temperature). Vapour passes from saturation at Ts through
    `surface_resistance` and then the air, in either direction (Monteith 1965). DECOUPLED air takes
    no heat, and the other terms then balance. A skin outside 150 to 500 K is NO_SOLUTION.

    A calm night can have several roots. Without a guess this gives the one nearest neutral. With
    one, it gives the first that the equations lead to from the guess's stability.

    Args:
        closure: the stability functions, or a preset's name.
        wind: speed at z, m/s, 0 to 200. It counts as a wind along u.
        u: in place of `wind`, one component of the wind at z, m/s.
        theta: potential temperature at z_theta, referred to `pressure`, K, 150 to 500.
        z: height of the wind, m, > d + z0m.
        z0m: roughness length in m, > 0, or a model from `jaxsl.roughness`.
        shortwave: downward sunlight, W/m2, -50 to 2500.
        albedo: 0 to 1.
        longwave: downward thermal radiation, W/m2, 0 to 900.
        emissivity: above 0, and at most 1.
        ground_temperature: of the soil, snow or water under the skin, K, 150 to 500.
        ground_conductance: from the skin to there, W/(m2 K), >= 0.
        surface_resistance: to vapour, s/m, >= 0: 0 if wet, and inf if sealed.
        max_temperature: at which the skin melts, K: 273.15 for snow and ice, and inf for none.
        heat_capacity: of the skin, J/(m2 K), >= 0. With the next two it makes a backward Euler
            step, in which storage = heat_capacity (Ts - last_temperature)/time_step.
        time_step: s, > 0.
        last_temperature: the skin's, that long ago, K.
        v: the other component of the wind, m/s.
        q: specific humidity at z_q, kg/kg, -0.001 to 0.5. Without it nothing evaporates.
        z0h: as in `solve_fluxes`, and so are the arguments down to `layer_mean`.
        z0q: roughness length for vapour, m.
        z_theta: height of the temperature, m.
        z_q: height of the humidity, m.
        d: displacement height, m.
        u_surface: velocity of the surface along u, m/s.
        v_surface: the same along v.
        pressure: at the surface, Pa.
        gustiness: convective gusts, which calm air over a warm skin needs.
        sublayer: corrects the profiles just above a canopy.
        layer_mean: the air's values are means from d up to their heights.
        ice: saturation is over ice, and the latent heat that of sublimation; it may be an array.
        steps: take so many of Newton's steps and no search; see `solve_fluxes`.
        guess: an earlier result. It chooses among roots, and any `steps` start from it.
        where: solve only where it is true. Elsewhere all outputs are 0, and the status OK.

    Returns:
        The fluxes, the skin, the terms of its balance and a `Status` at each point.

    >>> import jaxsl
    >>> s = jaxsl.solve_energy_balance(
    ...     "dyer1974", wind=4, theta=295, q=0.008, z=10, z0m=0.05, z0h=0.005, shortwave=700,
    ...     albedo=0.2, longwave=340, emissivity=0.97, ground_temperature=292,
    ...     ground_conductance=8, surface_resistance=100
    ... )
    >>> print(f"{s.theta_surface:.1f} {s.sensible_heat_flux:.0f} {s.latent_heat_flux:.0f}")
    299.6 118 268
    """
    before = None
    if heat_capacity is not None and time_step is not None and last_temperature is not None:
        before = heat_capacity, time_step, last_temperature
    elif any(x is not None for x in (heat_capacity, time_step, last_temperature)):
        raise TypeError("give `heat_capacity=`, `time_step=` and `last_temperature=` together")
    air = MoistInputs(
        wind=Wind.given(wind, u, v, u_surface, v_surface),
        theta=(theta, theta),
        q=None if q is None else (q, q),
        pressure=pressure,
        ice=ice,
        heights=Heights(z, z_theta, z_q, z0m, z0h, z0q, d),
        integrals=checked_integrals(sublayer, layer_mean),
        gustiness=gustiness,
    )
    inputs = _BalanceInputs(
        air=air,
        radiation=(shortwave, albedo, longwave, emissivity),
        below=(ground_conductance, ground_temperature),
        before=before,
        resistance=surface_resistance,
        warmest=max_temperature,
        ice=None if ice is False else ice,
    )
    control = Control(steps, guess, where, follows_guess=True)
    result = solve_coupled(as_closure(closure), inputs, jnp.result_type(theta), control, _outputs)
    return with_site(result, d, sublayer, where)

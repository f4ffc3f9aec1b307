"""Fluxes of momentum, heat and vapour, with roughness and gusts solved together with them."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl._core.validation import Validator, require_kind
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.physics import _thermodynamics
from jaxsl.physics._moist import by_phase
from jaxsl.physics.constants import GRAVITY, STANDARD_PRESSURE, VIRTUAL_COEFFICIENT
from jaxsl.surface._fluxes import Fluxes
from jaxsl.surface._gustiness import Gustiness, checked_gustiness
from jaxsl.surface._integrals import Integrals
from jaxsl.surface._points import Control, only
from jaxsl.surface._solution import Solution
from jaxsl.surface._wind import Wind
from jaxsl.surface.coupled._equations import Equations, SurfaceAir
from jaxsl.surface.coupled._geometry import Heights
from jaxsl.surface.coupled._solver import solve_coupled
from jaxsl.surface.roughness._canopy import Sublayer
from jaxsl.surface.roughness._momentum import MomentumRoughness
from jaxsl.surface.roughness._scalar import ScalarRoughness

_Result = TypeVar("_Result", bound=Fluxes)


class MoistInputs(eqx.Module):
    """The arguments of `solve_fluxes`. Each pair is the air's value and the surface's."""

    wind: Wind
    theta: tuple[Values, Values]
    q: tuple[Values, Values] | None
    pressure: Values
    ice: Values
    heights: Heights
    integrals: Integrals
    gustiness: Gustiness | None

    def equations(self, closure: Closure, check: Validator | None = None) -> Equations:
        check = check or Validator()
        check.require(closure._in_range())
        u, v, wind = self.wind.checked(check)
        theta, theta_surface = map(check.temperature, self.theta)
        dry, pressure = jnp.zeros((), theta.dtype), check.pressure(self.pressure)
        q, q_surface = (dry, dry) if self.q is None else map(check.humidity, self.q)
        density = _thermodynamics.air_density(theta, q, pressure)
        heat = by_phase(check, self.ice, lambda x: _thermodynamics.latent_heat(theta_surface, x))
        return Equations(
            closure=closure,
            integrals=check.model(self.integrals),
            geometry=self.heights.checked(check),
            air=SurfaceAir(u, v, theta_surface, q_surface, density, heat, pressure),
            wind=wind,
            theta_step=theta - theta_surface,
            q_step=None if self.q is None else q - q_surface,
            viscosity=_thermodynamics.air_viscosity(theta),
            gravity=jnp.asarray(GRAVITY, theta.dtype),
            buoyancy_per_theta=GRAVITY / theta,
            buoyancy_per_q=GRAVITY * VIRTUAL_COEFFICIENT / (1 + VIRTUAL_COEFFICIENT * q),
            gustiness=checked_gustiness(check, self.gustiness),
            skin=None,
            status=check.status(),
        )


def checked_integrals(sublayer: Sublayer | None, layer_mean: bool) -> Integrals:
    require_kind("sublayer", sublayer, Sublayer | None, "a jaxsl.roughness.Sublayer")
    return Integrals(sublayer, layer_mean)


def with_site(fluxes: _Result, d: Values, sublayer: Sublayer | None, where: Values) -> _Result:
    """Every leaf gets the shape of the points, so that a result can be indexed as a whole."""
    given = d if isinstance(d, Array) else None, sublayer
    d, sublayer = only(where, jax.tree.map(lambda x: jnp.full_like(fluxes.ustar, x), given))
    return dataclasses.replace(fluxes, d=d, sublayer=sublayer)


@point_function
def solve_fluxes(
    closure: Closure | str,
    *,
    wind: Values | None = None,
    u: Values | None = None,
    theta: Values,
    theta_surface: Values,
    z: Values,
    z0m: Values | MomentumRoughness,
    v: Values = 0.0,
    q: Values | None = None,
    q_surface: Values | None = None,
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
) -> Fluxes:
    """Stress, sensible and latent heat of moist air, by Monin-Obukhov similarity.

    The equations are those of `solve_bulk` with a humidity profile and
    1/L = kappa g (theta_star/theta + 0.61 q_star/(1 + 0.61 q))/ustar^2. Arguments broadcast,
    heat and vapour fluxes are positive upward, and each point gets a `Status`.

    Args:
        closure: the stability functions, or a preset's name; vapour mixes like heat.
        wind: speed at z, m/s, 0 to 200. It counts as a wind along u.
        u: in place of `wind`, one component of the wind at z, m/s.
        theta: potential temperature at z_theta, referred to `pressure`, K, 150 to 500.
        theta_surface: temperature of the surface, K, 150 to 500.
        z: height of the wind, m, > d + z0m.
        z0m: roughness length in m, > 0, or a model from `jaxsl.roughness`.
        v: the other component of the wind, m/s.
        q: specific humidity at z_q, kg/kg, -0.001 to 0.5, with q_surface; dry air by default.
        q_surface: specific humidity at the surface, kg/kg, likewise.
        z0h: roughness length for heat in m, or a model for heat and vapour; z0m by default.
        z0q: roughness length for vapour, m; by default z0h, or what its model gives.
        z_theta: height of the temperature, m; z by default.
        z_q: height of the humidity, m; z_theta by default.
        d: displacement height, m.
        u_surface: velocity of the surface along u, m/s.
        v_surface: the same along v.
        pressure: at the surface, Pa, 10,000 to 200,000.
        gustiness: adds convective gusts to the wind.
        sublayer: corrects the profiles just above a canopy.
        layer_mean: the air's values are means from d up to their heights, as in a grid cell.
        ice: the latent heat is that of sublimation; it may be an array.
        steps: take so many of Newton's steps, at least 1, with no search and no test for a nearer
            root. A point whose last step was not small keeps its values and is NOT_CONVERGED.
        guess: an earlier result, such as the last time step's, from which those steps start. Where
            it has no answer they start cold. Without `steps` it changes nothing.
        where: solve only where it is true. Elsewhere all outputs are 0, and the status OK.

    Returns:
        The fluxes, their scales and a `Status` at each point.

    >>> import jaxsl
    >>> s = jaxsl.solve_fluxes(
    ...     jaxsl.closure("dyer1974"), u=3, v=4, theta=290, theta_surface=288, z=10, z0m=0.1
    ... )
    >>> print(f"{s.ustar:.4f} {s.sensible_heat_flux:.1f} {s.stress_u:.4f} {s.stress_v:.4f}")
    0.3761 -69.2 0.1033 0.1378
    """
    if (q is None) != (q_surface is None):
        raise TypeError("give both q and q_surface, or neither for dry air")
    inputs = MoistInputs(
        wind=Wind.given(wind, u, v, u_surface, v_surface),
        theta=(theta, theta_surface),
        q=None if q is None or q_surface is None else (q, q_surface),
        pressure=pressure,
        ice=ice,
        heights=Heights(z, z_theta, z_q, z0m, z0h, z0q, d),
        integrals=checked_integrals(sublayer, layer_mean),
        gustiness=gustiness,
    )
    control = Control(steps, guess, where)
    fluxes: Fluxes = solve_coupled(as_closure(closure), inputs, jnp.result_type(theta), control)
    return with_site(fluxes, d, sublayer, where)

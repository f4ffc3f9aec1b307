"""The air-sea fluxes of Large and Yeager, with which ocean models are forced."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._core.errors import InputError
from jaxsl._core.lengths import point_function
from jaxsl._core.validation import Validator
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.physics.constants import KAPPA
from jaxsl.surface._fluxes import Fluxes
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface._points import Control
from jaxsl.surface._solution import Solution
from jaxsl.surface._wind import Wind
from jaxsl.surface.coupled._cool_skin import CoolSkin
from jaxsl.surface.coupled._equations import Equations
from jaxsl.surface.coupled._geometry import Heights
from jaxsl.surface.coupled._solver import solve_coupled
from jaxsl.surface.roughness._momentum import LargeYeager, MomentumRoughness
from jaxsl.surface.roughness._scalar import LargeYeagerScalar, ScalarRoughness
from jaxsl.surface.sea._inputs import MarineAir, ModelInputs, along_current

_CLOSURE = as_closure("dyer1974")
_Z0M, _Z0H = LargeYeager(), LargeYeagerScalar()


class _NcarInputs(ModelInputs):
    highest_wind: ClassVar[float] = 33.0
    least_speed: ClassVar[float] = 0.5
    scheme: ClassVar[str] = "ncar"

    scalars: LargeYeagerScalar | None

    def completed(self, check: Validator, equations: Equations, air: Array, q: Array) -> Equations:
        """Choose the heat coefficient of the side on which the air lies."""
        if self.scalars is None or equations.q_step is None:
            return equations
        _, height_h, height_q = equations.geometry.levels

        def log_of(value: Values, height: Array) -> Array:
            """ln(height/z0). A smaller coefficient would stand for a length that underflows."""
            value = check.admit(value, (value >= 0.008) & (value <= 1), 0.03)
            log = jnp.log(0.1 * height) + KAPPA / value
            return check.admit(log, log > 1, 10.0)

        unstable = log_of(self.scalars.unstable, height_h)
        stable = log_of(self.scalars.stable, height_h)
        log_q = log_of(self.scalars.vapor, height_q)
        heat = equations.buoyancy_per_theta * equations.theta_step
        vapor = equations.buoyancy_per_q * equations.q_step / log_q
        is_unstable = heat / unstable + vapor < 0
        # Where warm air lies over evaporating water, each coefficient can put the air on the other
        # one's side. The value between them that makes it neutral keeps the fluxes continuous.
        is_between = ~is_unstable & (heat / stable + vapor < 0)
        neutral = -heat / jnp.where(is_between, vapor, -1.0)
        log_h = jnp.where(is_unstable, unstable, jnp.where(is_between, neutral, stable))
        z0h, z0q = height_h * jnp.exp(-log_h), height_q * jnp.exp(-log_q)
        geometry = equations.geometry._replace(z0h=z0h, z0q=z0q)
        return dataclasses.replace(equations, geometry=geometry)


@point_function
def ncar(
    *,
    wind: Values | None = None,
    temperature: Values,
    relative_humidity: Values | None = None,
    sea_temperature: Values,
    z: Values = 10.0,
    pressure: Values = 101500.0,
    cool_skin: bool | CoolSkin = False,
    z_theta: Values | None = None,
    z_q: Values | None = None,
    shortwave: Values = 150.0,
    longwave: Values = 370.0,
    latitude: Values = 45.0,
    current: Values = 0.0,
    gustiness: Gustiness | None = None,
    z0m: Values | MomentumRoughness = _Z0M,
    z0h: Values | ScalarRoughness | LargeYeagerScalar = _Z0H,
    closure: Closure | str = _CLOSURE,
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
    """Air-sea fluxes by NCAR's scheme (Large and Yeager 2004, 2009), to convergence.

    As in ocean models, the speed is at least 0.5 m/s and the profiles hold zeta within +-10, so no
    point is DECOUPLED. The drag levels off at 33 m/s, beyond which a point is marked
    `extrapolated`. Arguments broadcast.

    Args:
        wind: speed at z, m/s, 0 to 200.
        temperature: of the air at z_theta (not potential), K, 150 to 500.
        relative_humidity: at z_q, over water, as a fraction; above 1.5 it is INVALID.
        sea_temperature: of the bulk of the water, K, >= 270.2.
        z: height of the wind, m, > 0.
        pressure: at the surface, Pa, 10,000 to 200,000.
        cool_skin: must be False, since the scheme was fitted to bulk temperatures.
        z_theta: height of the temperature, m; z by default.
        z_q: height of the humidity, m; z_theta by default.
        shortwave: downward sunlight, W/m2, -50 to 2500; not used.
        longwave: downward thermal radiation, W/m2, 0 to 900; likewise.
        latitude: degrees, for gravity.
        current: of the surface along the wind, m/s.
        gustiness: convective gusts, of which the scheme itself has none.
        z0m: another momentum roughness, or `jaxsl.roughness.LargeYeager` with other constants.
        z0h: another scalar roughness, or `jaxsl.roughness.LargeYeagerScalar` likewise.
        closure: other stability functions than Dyer's.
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
    >>> s = jaxsl.ncar(wind=8, temperature=298, relative_humidity=0.8, sea_temperature=300)
    >>> print(f"{s.stress:.3f} {s.sensible_heat_flux:.0f} {s.latent_heat_flux:.0f}")
    0.089 22 176
    """
    if cool_skin is not False:
        raise InputError("ncar has no cool skin; leave out `cool_skin=`, or use coare36 or ecmwf")
    scalars, others = (z0h, None) if isinstance(z0h, LargeYeagerScalar) else (None, z0h)
    velocity = Wind.given(wind, u, v, along_current(current, u_surface), v_surface)
    inputs = _NcarInputs(
        air=MarineAir(velocity, temperature, relative_humidity, q, neutral),
        sea_temperature=sea_temperature,
        pressure=pressure,
        latitude=latitude,
        gustiness=gustiness,
        heights=Heights(z, z_theta, z_q, z0m, others),
        skin=None,
        scalars=scalars,
    )
    control = Control(steps, guess, where)
    return solve_coupled(as_closure(closure), inputs, jnp.result_type(temperature), control)

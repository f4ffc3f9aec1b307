"""The COARE 3.5 air-sea fluxes, assembled from the pieces of the coupled solver."""

import jax.numpy as jnp

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.surface._fluxes import Fluxes
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface._points import Control
from jaxsl.surface._solution import Solution
from jaxsl.surface._wind import Wind
from jaxsl.surface.coupled._cool_skin import CoolSkin
from jaxsl.surface.coupled._geometry import Heights
from jaxsl.surface.coupled._solver import solve_coupled
from jaxsl.surface.roughness._momentum import Coare, MomentumRoughness
from jaxsl.surface.roughness._scalar import CoareScalar, ScalarRoughness
from jaxsl.surface.sea._inputs import MarineAir, SeaInputs, along_current, skin_inputs

_CLOSURE = as_closure("coare35")
_Z0M, _Z0H, _GUSTINESS = Coare(), CoareScalar(), Gustiness()


@point_function
def coare35(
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
    z0m: Values | MomentumRoughness = _Z0M,
    z0h: Values | ScalarRoughness = _Z0H,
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
    """Air-sea fluxes by COARE 3.5 (Fairall et al. 1996, 2003; Edson et al. 2013), to convergence.

    Arguments broadcast, heat fluxes are positive upward, and each point gets a `Status`. The
    defaults are pycoare's. The algorithm was fitted up to 25 m/s, beyond which a point is marked
    `extrapolated`. `coare36` has waves, rain, ice and the warm layer.

    Args:
        wind: speed at z, m/s, 0 to 200.
        temperature: of the air at z_theta (not potential), K, 150 to 500.
        relative_humidity: at z_q, as a fraction; above 1.5 it is INVALID.
        sea_temperature: K; just below the skin with `cool_skin`, else that of the skin itself.
            Below 270.2 K the water would be ice, and the point is INVALID.
        z: height of the wind, m, > 0.
        pressure: Pa, 10,000 to 200,000.
        cool_skin: whether to model the skin, or a `CoolSkin` with other constants.
        z_theta: height of the temperature, m; z by default.
        z_q: height of the humidity, m; z_theta by default.
        shortwave: downward sunlight, W/m2, -50 to 2500; used by the skin only.
        longwave: downward thermal radiation, W/m2, 0 to 900; used by the skin only.
        latitude: degrees, for gravity.
        current: of the surface along the wind, m/s. `stress_u` is the stress along the wind.
        gustiness: holds the height of the boundary layer, 600 m by default.
        z0m: another momentum roughness, such as `jaxsl.roughness.WaveAge`.
        z0h: another scalar roughness.
        closure: other stability functions.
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
        The fluxes, their scales and a `Status` at each point.

    >>> import jaxsl
    >>> s = jaxsl.coare35(wind=8, temperature=298, relative_humidity=0.8, sea_temperature=300)
    >>> print(f"{s.stress:.3f} {s.sensible_heat_flux:.0f} {s.latent_heat_flux:.0f}")
    0.094 19 158
    """
    velocity = Wind.given(wind, u, v, along_current(current, u_surface), v_surface)
    inputs = SeaInputs(
        air=MarineAir(velocity, temperature, relative_humidity, q, neutral),
        sea_temperature=sea_temperature,
        pressure=pressure,
        latitude=latitude,
        heights=Heights(z, z_theta, z_q, z0m, z0h),
        gustiness=gustiness,
        skin=skin_inputs(cool_skin, shortwave, longwave),
    )
    control = Control(steps, guess, where)
    return solve_coupled(as_closure(closure), inputs, jnp.result_type(temperature), control)

"""The air-sea fluxes of ECMWF's forecast model, and so of ERA5, without its wave model."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl._core.validation import Validator
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.physics.constants import ZERO_CELSIUS
from jaxsl.surface._fluxes import Fluxes
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface._points import Control
from jaxsl.surface._solution import Solution
from jaxsl.surface._wind import Wind
from jaxsl.surface.coupled._cool_skin import CoolSkin
from jaxsl.surface.coupled._geometry import Heights
from jaxsl.surface.coupled._solver import solve_coupled
from jaxsl.surface.roughness._momentum import Charnock, MomentumRoughness
from jaxsl.surface.roughness._scalar import ScalarRoughness, SmoothScalar
from jaxsl.surface.sea._inputs import MarineAir, ModelInputs, Water, along_current, skin_inputs

_CLOSURE = as_closure("beljaars_holtslag1991")
_Z0M, _Z0H = Charnock(0.018), SmoothScalar()
GUSTINESS = Gustiness(beta=1.0, boundary_layer_height=1000.0, minimum=0.0)


class _EcmwfInputs(ModelInputs):
    least_speed: ClassVar[float] = 0.2
    scheme: ClassVar[str] = "ecmwf"

    def water(self, check: Validator, pressure: Array) -> Water:
        """Its skin convects by heat alone, and not by the salt that evaporation leaves."""
        sea = super().water(check, pressure)
        expansion = 1e-5 * jnp.maximum(sea.temperature - ZERO_CELSIUS, 1.0)
        return sea._replace(expansion=expansion, saltiness=0.0)


@point_function
def ecmwf(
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
    gustiness: Gustiness = GUSTINESS,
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
    """Air-sea fluxes by the scheme of ECMWF's Integrated Forecasting System (Beljaars 1995).

    Charnock's constant is 0.018, as where no wave model supplies it. A wind over 25 m/s, where the
    drag of real seas stops rising, is marked `extrapolated`. The speed with gusts is at least
    0.2 m/s. In stable air the profiles end at the height 5 L and are uniform above it, as in the
    IFS's routine VEXCS. There is no warm layer. Arguments broadcast.

    Args:
        wind: speed at z, m/s, 0 to 200.
        temperature: of the air at z_theta (not potential), K, 150 to 500.
        relative_humidity: at z_q, over water, as a fraction; above 1.5 it is INVALID.
        sea_temperature: K, >= 270.2; just below the skin with `cool_skin`, else that of the skin.
        z: height of the wind, m, > 0.
        pressure: at the surface, Pa, 10,000 to 200,000.
        cool_skin: whether to model the skin, or a `CoolSkin` with other constants.
        z_theta: height of the temperature, m; z by default.
        z_q: height of the humidity, m; z_theta by default.
        shortwave: downward sunlight, W/m2, -50 to 2500; used by the skin only.
        longwave: downward thermal radiation, W/m2, 0 to 900; likewise.
        latitude: degrees, for gravity.
        current: of the surface along the wind, m/s.
        gustiness: holds the depth of the convection, 1000 m by default.
        z0m: another momentum roughness, such as `jaxsl.roughness.Charnock` with ERA5's field.
        z0h: another scalar roughness.
        closure: other stability functions than those of Beljaars and Holtslag (1991).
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
    >>> s = jaxsl.ecmwf(wind=8, temperature=298, relative_humidity=0.8, sea_temperature=300)
    >>> print(f"{s.stress:.3f} {s.sensible_heat_flux:.0f} {s.latent_heat_flux:.0f}")
    0.107 19 164
    """
    velocity = Wind.given(wind, u, v, along_current(current, u_surface), v_surface)
    inputs = _EcmwfInputs(
        air=MarineAir(velocity, temperature, relative_humidity, q, neutral),
        sea_temperature=sea_temperature,
        pressure=pressure,
        latitude=latitude,
        gustiness=gustiness,
        heights=Heights(z, z_theta, z_q, z0m, z0h),
        skin=skin_inputs(cool_skin, shortwave, longwave),
    )
    control = Control(steps, guess, where)
    return solve_coupled(as_closure(closure), inputs, jnp.result_type(temperature), control)

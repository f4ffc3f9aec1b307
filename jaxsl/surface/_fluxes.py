"""What the coupled solvers return, and the values that follow at other heights."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl._core.serialization import exportable
from jaxsl._core.status import Status
from jaxsl._core.validation import Validator
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.physics import _thermodynamics
from jaxsl.physics.constants import DRY_LAPSE_RATE, GRAVITY
from jaxsl.surface._integrals import Integrals
from jaxsl.surface._points import only
from jaxsl.surface._solution import Scales, Solution
from jaxsl.surface.roughness._canopy import Sublayer


class Conventions(NamedTuple):
    """How an air-sea scheme relates the air at a height to the surface."""

    integrals: Integrals
    pressure_lapse: float = 0.0  # This is the fall with height that it allows for, in Pa/m.


# A result names its scheme by the place here, counted from 1.
SEA_SCHEMES = {
    "coare35": Conventions(Integrals(omit_lower_psi=True)),
    "coare36": Conventions(Integrals(omit_lower_psi=True), 12.5),
    "ncar": Conventions(Integrals(omit_lower_psi=True, largest_zeta=10.0)),
    "ecmwf": Conventions(Integrals(omit_lower_psi=True, top=5.0)),
}


def scheme_code(name: str | None) -> int:
    return [None, *SEA_SCHEMES].index(name)


@exportable
class Level(NamedTuple):
    """The mean air at one height, and what the same fluxes would give there in neutral air.

    Winds are relative to the surface and without gusts, in m/s; theta is in K and q in kg/kg.
    `temperature` is the actual one in K, and `relative_humidity` a fraction, over water.
    """

    wind: Array
    theta: Array
    q: Array
    neutral_wind: Array
    neutral_theta: Array
    neutral_q: Array
    temperature: Array
    relative_humidity: Array


class _Moist(Scales):
    """As the last base of `Fluxes`, it keeps `extrapolated` in its released place among these."""

    q_star: Array
    sensible_heat_flux: Array
    latent_heat_flux: Array
    stress: Array
    stress_u: Array
    stress_v: Array
    drag_coefficient: Array
    heat_coefficient: Array
    moisture_coefficient: Array
    z0m: Array
    z0h: Array
    z0q: Array
    wind: Array
    speed: Array
    theta_surface: Array
    q_surface: Array
    density: Array
    extrapolated: Array | None


@exportable
class Fluxes(Solution, _Moist):
    """A `Solution` for moist air. Heat and vapour fluxes are positive upward.

    Attributes:
        ustar: friction velocity, gusts included, m/s.
        q_star: humidity scale, kg/kg; negative under evaporation.
        sensible_heat_flux: W/m2.
        latent_heat_flux: W/m2.
        stress: density ustar^2 wind/speed, N/m2; 0 with no mean wind.
        stress_u: the force on the surface along u, N/m2; the air feels the opposite.
        stress_v: the same along v.
        drag_coefficient: C_D in stress = density C_D speed wind.
        heat_coefficient: C_H in wtheta = C_H speed (theta_surface - theta); finite at neutral.
        moisture_coefficient: C_E in wq = C_E speed (q_surface - q).
        z0m: roughness length for momentum, m.
        z0h: roughness length for heat, m.
        z0q: roughness length for vapour, m.
        wind: the mean wind relative to the surface, m/s.
        speed: the same with gusts, m/s.
        theta_surface: the temperature that the air touches, the skin's if there is one, K.
        q_surface: the humidity there, kg/kg.
        density: of the air, kg/m3.
        pressure: at the surface, Pa.
        skin_thickness: of the sea's cool skin, m; 0 where none is modelled.
        laminar_gradients: of the wind, theta and q in DECOUPLED air, per m; elsewhere 0.
        scheme: 1 to 4 for `coare35`, `coare36`, `ncar` and `ecmwf`, and otherwise 0.
        d: the displacement height of the solve, m; None if it was not given.
        sublayer: the roughness sublayer of the solve, if any.
        rain_heat_flux: the heat that rain takes from the sea, W/m2; None unless `coare36` was
            given rain, and NaN in that input's gaps.
    """

    extrapolated: Array
    d: Array | None = None
    sublayer: Sublayer | None = None
    rain_heat_flux: Array | None = None
    # The solvers give all of these. A result made by hand may lack them.
    pressure: Values = eqx.field(kw_only=True, default=math.nan)
    skin_thickness: Values = eqx.field(kw_only=True, default=0.0)
    laminar_gradients: tuple[Values, ...] = eqx.field(kw_only=True, default=(math.nan,) * 3)
    scheme: Array | int = eqx.field(kw_only=True, default=0)

    @property
    def wq(self) -> Array:
        """The kinematic vapour flux -ustar q_star in m/s kg/kg, positive upward."""
        return 0.0 - self.ustar * self.q_star

    def at_height(
        self,
        closure: Closure | str,
        *,
        z: Values,
        d: Values | None = None,
        sublayer: Sublayer | None = None,
        layer_mean: bool = False,
    ) -> Level:
        """The air at another height, such as 2 or 10 m.

        Args:
            closure: that of the solve, or its name.
            z: height, m.
            d: displacement height, m; by default that of the solve.
            sublayer: the roughness sublayer; by default that of the solve.
            layer_mean: give the mean from d up to z, as in a grid cell.

        Returns:
            The wind, theta and q, their neutral equivalents, the temperature and the relative
            humidity. Each is NaN at or below its own roughness length. In DECOUPLED air the
            profiles are their limit, straight lines from the surface through the given air.
        """
        if d is None:
            d = 0.0 if self.d is None else self.d
        if sublayer is None:
            sublayer = self.sublayer
        closure = as_closure(closure)
        names = ["inv_obukhov_length", "status", "scheme", "pressure", "density", "wind", "speed"]
        names += ["z0m", "z0h", "z0q", "theta_surface", "q_surface", "theta_star", "q_star"]
        known = _Known({name: getattr(self, name) for name in names}, self.laminar_gradients)
        return _level(known, closure, z, d, self.ustar, sublayer=sublayer, layer_mean=layer_mean)


@exportable
class EnergyBalance(Fluxes):
    """`Fluxes` over a skin whose temperature, `theta_surface`, balances these terms, in W/m2.

    net_radiation = sensible_heat_flux + latent_heat_flux + ground_heat_flux + storage + melt.

    Attributes:
        q_surface: the humidity that the air touches, above the surface's resistance, kg/kg.
        net_radiation: positive downward.
        ground_heat_flux: positive into the ground.
        melt: what is left over at `max_temperature`, >= 0.
        storage: what warms the skin's own heat capacity.
    """

    net_radiation: Array = eqx.field(kw_only=True)
    ground_heat_flux: Array = eqx.field(kw_only=True)
    melt: Array = eqx.field(kw_only=True)
    storage: Array = eqx.field(kw_only=True)


class _Known(eqx.Module):
    """The fields that profiles need, so that one program serves the results of all solvers."""

    fields: dict[str, Array]
    gradients: tuple[Values, ...]


def _integral(
    integrals: Integrals, scheme: Array, closure: Closure, inv_length: Array, *at: Any
) -> Array:
    """F at a height, for z0/z and for heat or not, by the conventions of each point's scheme."""
    height, ratio, heat = at
    zeta = given = height * inv_length
    for name, own in SEA_SCHEMES.items():
        held = own.integrals.held(given, at[1])
        zeta, ratio = map(jnp.where, [scheme == scheme_code(name)] * 2, held, (zeta, ratio))
    lower = (closure.psi_h if heat else closure.psi_m)(jnp.where(scheme > 0, zeta * ratio, 0.0))
    return integrals(closure, zeta / height, height, ratio, heat) - lower


@point_function
def _level(
    known: _Known,
    closure: Closure,
    z: Values,
    d: Values,
    ustar: Array,  # an argument, so that it sets the precision
    *,
    sublayer: Sublayer | None,
    layer_mean: bool,
) -> Level:
    x, is_laminar = known.fields, known.fields["status"] == Status.DECOUPLED

    def profile(index: int, z0: Array, surface: Values, scale: Array) -> tuple[Array, Array]:
        check = Validator()
        inv_length = check.signed(jnp.where(is_laminar, 0.0, x["inv_obukhov_length"]))
        height, integrals = check.height(z, d), Integrals(check.model(sublayer), layer_mean)
        z0, scale = check.roughness(z0, height), check.signed(scale) / closure.kappa
        actual, neutral = (
            scale * _integral(integrals, x["scheme"], closure, own, height, z0 / height, index > 0)
            for own in (inv_length, jnp.zeros_like(inv_length))
        )
        actual += jnp.where(is_laminar, known.gradients[index], 0.0) * integrals.laminar(height, z0)
        return check.blank((actual + surface, neutral + surface))

    moving = x["speed"] > 0
    steadiness = jnp.where(moving, x["wind"], 0.0) / jnp.where(moving, x["speed"], 1.0)
    wind = profile(0, x["z0m"], 0.0, jnp.where(moving, ustar, 0.0) * steadiness)
    theta = profile(1, x["z0h"], x["theta_surface"], x["theta_star"])
    q = profile(2, x["z0q"], x["q_surface"], x["q_star"])

    check = Validator()
    middle = check.signed((z + d) / 2 if layer_mean else z)
    temperature = theta[0] - DRY_LAPSE_RATE * middle
    lapse = GRAVITY * check.signed(x["density"])
    for name, own in SEA_SCHEMES.items():
        lapse = jnp.where(x["scheme"] == scheme_code(name), own.pressure_lapse, lapse)
    pressure = check.pressure(x["pressure"] - lapse * middle)
    saturated = _thermodynamics.saturation_vapor_pressure(check.temperature(temperature), pressure)
    humidity = check.blank(_thermodynamics.vapor_pressure(check.signed(q[0]), pressure) / saturated)
    level = Level(wind[0], theta[0], q[0], wind[1], theta[1], q[1], temperature, humidity)
    # Points that `where=` left out have no air at all.
    return only(x["density"], level)

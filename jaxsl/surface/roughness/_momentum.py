"""The roughness length for momentum of a water surface."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values, array_function, power
from jaxsl.physics._moist import air_viscosity
from jaxsl.physics.constants import GRAVITY, KAPPA

# Without a floor the viscous length grows to the height of the wind as turbulence dies,
# which gives false roots beyond the critical Richardson number.
_SLOWEST_USTAR = 1e-3


class MomentumRoughness(eqx.Module):
    """z0m as a function of the flow. Subclass it and write `length`; fields are its constants.

    A built-in model's fields are >= 0, and may be arrays that broadcast against the solver's
    inputs. Your own is called for one point. It may hold any numbers or networks, and close over
    traced values. An array field has one value a point if the result would otherwise be an array,
    and is shared whole if not.
    """

    _where_taken: ClassVar[str] = "; `solve_fluxes` and `coare35` take this model as `z0m=`"

    def length(self, ustar: Array, viscosity: Array, steadiness: Values, gravity: Values) -> Array:
        """The formula, pointwise and unchecked.

        Args:
            ustar: friction velocity, m/s.
            viscosity: of the air, m2/s.
            steadiness: the mean wind over the speed with gusts, 0 to 1.
            gravity: m/s2.

        Returns:
            z0m in m.
        """
        raise NotImplementedError(f"{type(self).__name__} must define length")

    @array_function
    def z0m(self, *, ustar: Values, temperature: Values) -> Array:
        """The roughness length without gusts.

        Args:
            ustar: friction velocity, m/s, >= 0.
            temperature: of the air, K, 150 to 500.

        Returns:
            z0m in m; NaN outside the ranges.

        >>> import jaxsl
        >>> print(f"{jaxsl.roughness.Charnock().z0m(ustar=0.4, temperature=288.0):.3e}")
        1.834e-04
        """
        viscosity = air_viscosity(temperature=temperature)
        valid = (ustar >= 0) & jnp.isfinite(ustar + viscosity)
        ustar, viscosity = jnp.where(valid, ustar, 0.1), jnp.where(valid, viscosity, 1e-5)
        return jnp.where(valid, self.length(ustar, viscosity, 1.0, GRAVITY), jnp.nan)


def _viscous_length(ustar: Array, viscosity: Array) -> Array:
    return viscosity / jnp.maximum(ustar, _SLOWEST_USTAR)


class Charnock(MomentumRoughness):
    """z0m = charnock ustar^2/g + smooth nu/ustar (Charnock 1955; Smith 1988).

    ECMWF takes charnock = 0.018 and WRF 0.0185. The smooth term stops growing below 1 mm/s.
    """

    charnock: Values = 0.011
    smooth: Values = 0.11

    def length(self, ustar: Array, viscosity: Array, steadiness: Values, gravity: Values) -> Array:
        waves = ustar**2 * (self.charnock / gravity)
        return waves + _viscous_length(ustar, viscosity) * self.smooth


class WaveAge(MomentumRoughness):
    """`Charnock` with the coefficient charnock (ustar/phase_speed)^exponent, as in COARE 3.5.

    `phase_speed` is that of the dominant waves, in m/s, > 0.
    """

    phase_speed: Values
    charnock: Values = 0.114
    exponent: Values = 0.622
    smooth: Values = 0.11

    def length(self, ustar: Array, viscosity: Array, steadiness: Values, gravity: Values) -> Array:
        youth = jnp.maximum(ustar, _SLOWEST_USTAR) / jnp.maximum(self.phase_speed, _SLOWEST_USTAR)
        waves = Charnock(self.charnock * power(youth, jnp.asarray(self.exponent)), self.smooth)
        return waves.length(ustar, viscosity, steadiness, gravity)


class Coare(MomentumRoughness):
    """`Charnock` with the coefficient charnock_slope min(U10N, wind_cap) - charnock_offset.

    COARE 3.5 (Edson et al. 2013), fitted up to 25 m/s. The neutral 10 m wind U10N (m/s) follows
    from ustar and z0m itself. The coefficient is negative below 2.94 m/s; z0m is kept above a
    tenth of its smooth part, which matters only in violent convection with no mean wind.
    """

    charnock_slope: Values = 0.0017
    charnock_offset: Values = 0.005
    wind_cap: Values = 19.0
    smooth: Values = 0.11

    def length(self, ustar: Array, viscosity: Array, steadiness: Values, gravity: Values) -> Array:
        smooth = self.smooth * _viscous_length(ustar, viscosity)
        waves = ustar**2 * (1 / gravity)
        base = smooth - self.charnock_offset * waves
        rate = self.charnock_slope / KAPPA * waves * ustar * steadiness
        capped = base + self.charnock_slope * self.wind_cap * waves

        # Newton's method on z0m = base + rate ln(10/z0m), which is almost linear in that logarithm.
        log: Values = 11.5
        for _ in range(3 if ustar.dtype == jnp.float64 else 2):
            z0m = jnp.maximum(base + rate * log, 0.1 * smooth)
            log = log - (log + jnp.log(0.1 * z0m)) * z0m / (z0m + rate)
        uncapped = base + rate * jnp.maximum(log, 4.0)
        return jnp.maximum(jnp.minimum(uncapped, capped), 0.1 * smooth)


class SeaState(MomentumRoughness):
    """z0m = coefficient wave_height (ustar/phase_speed)^exponent + smooth nu/ustar (COARE 3.6).

    `phase_speed` is that of the dominant waves, in m/s, > 0, and `wave_height` the significant
    height in m.
    """

    phase_speed: Values
    wave_height: Values
    coefficient: Values = 0.2
    exponent: Values = 2.2
    smooth: Values = 0.11

    def length(self, ustar: Array, viscosity: Array, steadiness: Values, gravity: Values) -> Array:
        youth = ustar * (1 / jnp.maximum(self.phase_speed, _SLOWEST_USTAR))
        steepness = power(jnp.maximum(youth, 1e-9), jnp.asarray(self.exponent))
        waves = steepness * (self.coefficient * self.wave_height)
        return waves + _viscous_length(ustar, viscosity) * self.smooth


class LargeYeager(MomentumRoughness):
    """The length for which 1000 C_D = inverse/U + constant + linear U - levelling (U/hurricane)^6.

    Large and Yeager (2009). C_D and U are the neutral drag coefficient and wind at 10 m. U is held
    between `lightest` and `hurricane`, in m/s, so that the drag levels off at 2.34e-3.
    """

    inverse: Values = 2.7
    constant: Values = 0.142
    linear: Values = 1 / 13.09
    levelling: Values = 3.14807e-10 * 33**6
    lightest: Values = 0.5
    hurricane: Values = 33.0

    def length(self, ustar: Array, viscosity: Array, steadiness: Values, gravity: Values) -> Array:
        def held(wind: Array) -> Array:
            return jnp.clip(wind, self.lightest, self.hurricane)

        # Newton's method on 1000 ustar^2 = 1000 C_D U^2, from a root that is good to a tenth.
        target = 1000 * ustar**2
        wind = held(ustar * (19 + 33 * ustar / (0.09 + ustar * (0.8 + 6 * ustar))))
        for _ in range(5 if ustar.dtype == jnp.float64 else 4):
            bend = self.levelling * (wind * (1 / self.hurricane)) ** 6
            value = self.inverse + wind * (self.constant + self.linear * wind - bend)
            slope = self.inverse + wind * (2 * self.constant + 3 * self.linear * wind - 8 * bend)
            wind = held(wind - (wind * value - target) / slope)
        bend = self.levelling * (wind * (1 / self.hurricane)) ** 6
        drag = 1e-3 * (self.inverse / wind + self.constant + self.linear * wind - bend)
        return 10 * jnp.exp(-KAPPA / jnp.sqrt(drag))

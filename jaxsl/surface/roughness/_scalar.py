"""Roughness lengths for heat and vapour, from the roughness Reynolds number z0m ustar/nu."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values, array_function, power
from jaxsl.physics._moist import air_viscosity
from jaxsl.physics.constants import KAPPA

# exp(-kB^-1) must not underflow in float32, nor the layer integrals overflow.
_LARGEST_LOG_RATIO = 30.0


class ScalarRoughness(eqx.Module):
    """z0h and z0q as functions of the flow. Subclass it and write `lengths`.

    Its fields follow the rules of a `MomentumRoughness`.
    """

    _where_taken: ClassVar[str] = "; `solve_fluxes` and `coare35` take this model as `z0h=`"

    def lengths(self, z0m: Array, reynolds: Array) -> tuple[Array, Array]:
        """The formula, pointwise and unchecked.

        Args:
            z0m: roughness length for momentum, m.
            reynolds: the roughness Reynolds number.

        Returns:
            z0h and z0q in m.
        """
        raise NotImplementedError(f"{type(self).__name__} must define lengths")

    @array_function
    def z0h_z0q(self, *, ustar: Values, z0m: Values, temperature: Values) -> tuple[Array, Array]:
        """The roughness lengths for heat and vapour.

        Args:
            ustar: friction velocity, m/s, > 0.
            z0m: roughness length, m, > 0.
            temperature: of the air, K, 150 to 500.

        Returns:
            z0h and z0q in m; NaN outside the ranges.
        """
        viscosity = air_viscosity(temperature=temperature)
        valid = (ustar > 0) & (z0m > 0) & jnp.isfinite(ustar + z0m + viscosity)
        ustar, z0m, viscosity = (jnp.where(valid, x, 1.0) for x in (ustar, z0m, viscosity))
        z0h, z0q = self.lengths(z0m, z0m * ustar / viscosity)
        return jnp.where(valid, z0h, jnp.nan), jnp.where(valid, z0q, jnp.nan)


def _shrunk(z0m: Array, log_ratio: Values) -> Array:
    return z0m * jnp.exp(-jnp.minimum(log_ratio, _LARGEST_LOG_RATIO))


class Zilitinkevich(ScalarRoughness):
    """ln(z0m/z0h) = 0.4 coefficient Re^(1/2), at most 30, and z0q = z0h, for land.

    Zilitinkevich (1995), with WRF's coefficient.
    """

    coefficient: Values = 0.1

    def lengths(self, z0m: Array, reynolds: Array) -> tuple[Array, Array]:
        z0h = _shrunk(z0m, KAPPA * self.coefficient * jnp.sqrt(reynolds))
        return z0h, z0h


class BrutsaertScalar(ScalarRoughness):
    """ln(z0m/z0h) = 0.4 (coefficient Re^(1/4) Pr^(1/2) - offset), at most 30, for Re > 2.

    Brutsaert (1982) for bluff, rough surfaces, as WRF codes it. The molecular Prandtl number is
    0.71; for vapour the Schmidt number 0.60 takes its place.
    """

    coefficient: Values = 7.3
    offset: Values = 5.0

    def lengths(self, z0m: Array, reynolds: Array) -> tuple[Array, Array]:
        scale = self.coefficient * jnp.sqrt(jnp.sqrt(reynolds))
        z0h, z0q = (_shrunk(z0m, KAPPA * (scale * n**0.5 - self.offset)) for n in (0.71, 0.60))
        return z0h, z0q


class Andreas(ScalarRoughness):
    """ln(z0s/z0m) = b0 + b1 ln Re + b2 (ln Re)^2 in three regimes, for snow and ice.

    Andreas (1987). `heat` and `vapor` hold the smooth b0, the transitional b0 and b1, and the rough
    b0, b1 and b2. Re is held at 1000, where the fit ends. The regimes change at Re = 0.135 and 2.5.
    Within 2 % of those the curves are joined, since a jump would leave some points with no root.
    For hummocky ice, Smeets and van den Broeke (2008) have the rough ones 1.5, -0.2 and -0.11.
    """

    heat: tuple[Values, ...] = (1.250, 0.149, -0.550, 0.317, -0.565, -0.183)
    vapor: tuple[Values, ...] = (1.610, 0.351, -0.628, 0.396, -0.512, -0.180)

    def lengths(self, z0m: Array, reynolds: Array) -> tuple[Array, Array]:
        log = jnp.log(jnp.clip(reynolds, 0.1, 1000.0))
        smoothness = jnp.clip(0.5 - 25 * (log - math.log(0.135)), 0, 1)
        roughness = jnp.clip(0.5 + 25 * (log - math.log(2.5)), 0, 1)

        def length(b: tuple[Values, ...]) -> Array:
            middle, rough = b[1] + b[2] * log, b[3] + log * (b[4] + b[5] * log)
            return z0m * jnp.exp(
                middle + smoothness * (b[0] - middle) + roughness * (rough - middle)
            )

        return length(self.heat), length(self.vapor)


class CoareScalar(ScalarRoughness):
    """z0h = z0q = min(largest, coefficient Re^-exponent) in m, for the sea (COARE 3.5)."""

    largest: Values = 1.6e-4
    coefficient: Values = 5.8e-5
    exponent: Values = 0.72

    def lengths(self, z0m: Array, reynolds: Array) -> tuple[Array, Array]:
        fitted = self.coefficient * power(reynolds, -jnp.asarray(self.exponent))
        z0h = jnp.minimum(self.largest, fitted)
        return z0h, z0h


class SmoothScalar(ScalarRoughness):
    """z0h = heat nu/ustar and z0q = vapor nu/ustar, as over a smooth wall (Brutsaert 1982).

    ECMWF uses them for the sea at every wind. They stop growing as ustar falls below 1 mm/s.
    """

    heat: Values = 0.40
    vapor: Values = 0.62

    def lengths(self, z0m: Array, reynolds: Array) -> tuple[Array, Array]:
        viscous = jnp.minimum(z0m / reynolds, 0.015)
        return viscous * self.heat, viscous * self.vapor


class LargeYeagerScalar(eqx.Module):
    """The neutral 10 m coefficients of heat and vapour, over the square root of that of drag.

    Large and Yeager (2009). Each stands for a fixed length, 10 exp(-0.4/value) in m. That of heat
    depends on the side of neutral, so only `jaxsl.ncar` takes this model.

    Attributes:
        unstable: for heat in unstable air, > 0.
        stable: for heat in stable air, > 0.
        vapor: for vapour, > 0.
    """

    _where_taken: ClassVar[str] = "; `ncar` takes this model as `z0h=`"

    unstable: Values = 0.0327
    stable: Values = 0.018
    vapor: Values = 0.0346

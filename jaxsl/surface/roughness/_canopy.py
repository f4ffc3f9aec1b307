"""Tall vegetation: z0m and d from its geometry, and the roughness sublayer above it."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values, array_function
from jaxsl._core.serialization import exportable
from jaxsl._numerics.quadrature import gauss_mean
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.physics.constants import KAPPA


@exportable
class Canopy(NamedTuple):
    """The roughness length and displacement height of a canopy, in m."""

    z0m: Array
    d: Array


@array_function
def canopy_rule(*, height: Values) -> Canopy:
    """z0m = 0.1 height and d = 0.7 height for a closed canopy, as in bigleaf.

    Args:
        height: of the canopy, m, > 0.

    Returns:
        z0m and d in m; NaN outside the range.
    """
    height = jnp.where(height > 0, height, jnp.nan)
    return Canopy(0.1 * height, 0.7 * height)


@array_function
def canopy_raupach(*, height: Values, area_index: Values) -> Canopy:
    """z0m and d of a canopy after Raupach (1994), with the sublayer term +0.193 in the exponent.

    Args:
        height: of the canopy, m, > 0.
        area_index: the one-sided area of leaves and stems over that of the ground, > 0. It is
            twice the frontal area index.

    Returns:
        z0m and d in m; NaN outside the ranges.

    >>> import jaxsl
    >>> z0m, d = jaxsl.roughness.canopy_raupach(height=20.0, area_index=3.0)
    >>> print(f"{z0m:.2f} {d:.2f}")
    1.34 15.82
    """
    valid = (height > 0) & (area_index > 0) & jnp.isfinite(height + area_index)
    height, area_index = jnp.where(valid, height, 1.0), jnp.where(valid, area_index, 1.0)
    shelter = jnp.sqrt(7.5 * area_index)
    exposed = -height * jnp.expm1(-shelter) / shelter
    friction = jnp.minimum(jnp.sqrt(0.003 + 0.3 * area_index / 2), 0.3)
    z0m = exposed * jnp.exp(0.193 - KAPPA / friction)
    return Canopy(jnp.where(valid, z0m, jnp.nan), jnp.where(valid, height - exposed, jnp.nan))


@exportable
class Sublayer(eqx.Module):
    """The roughness sublayer: below `depth`, phi is multiplied by exp(-decay (1 - height/depth)).

    Garratt (1980), Physick and Garratt (1995). `depth` (m, >= 0) is counted from the displacement
    height. Above it the profiles are the usual ones, so z0m keeps its meaning.
    """

    depth: Values
    decay_m: Values = math.log(2)
    decay_h: Values = math.log(2)

    @array_function
    def addition(
        self, closure: Closure | str, *, height: Values, inv_obukhov_length: Values
    ) -> tuple[Array, Array]:
        """The integral of phi (1 - factor)/z from a height up to `depth`.

        Args:
            closure: the stability functions, or a preset's name.
            height: z - d, m, > 0.
            inv_obukhov_length: 1/L, 1/m, finite.

        Returns:
            The additions to F_m and F_h: positive inside the sublayer, 0 above it, and NaN outside
            the ranges.
        """
        functions = as_closure(closure)
        valid = (height > 0) & (self.depth >= 0) & jnp.isfinite(height + inv_obukhov_length)
        depth, height = jnp.where(valid, self.depth, 1.0), jnp.where(valid, height, 1.0)
        zeta = depth * jnp.where(valid, inv_obukhov_length, 0.0)
        span = jnp.log(jnp.maximum(depth / height, 1.0))

        def deficits(node: Array) -> tuple[Array, Array]:
            level = jnp.exp(-span * node)
            return (
                -functions.phi_m(zeta * level) * jnp.expm1(self.decay_m * (level - 1)),
                -functions.phi_h(zeta * level) * jnp.expm1(self.decay_h * (level - 1)),
            )

        momentum, heat = gauss_mean(deficits, 12, span.dtype)
        return jnp.where(valid, span * momentum, jnp.nan), jnp.where(valid, span * heat, jnp.nan)

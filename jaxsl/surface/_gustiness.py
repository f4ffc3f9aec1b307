"""The wind that convective eddies add to the mean."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values, power
from jaxsl._core.validation import Validator, require_kind


class Gustiness(eqx.Module):
    """speed^2 = wind^2 + max(beta w_star, minimum)^2, with w_star^3 = buoyancy flux times depth.

    Fairall et al. (1996), with COARE's constants. COARE applies `minimum` in stable air only, which
    makes its fluxes jump at neutral; here it holds on both sides. Fields may be arrays.

    Attributes:
        beta: the dimensionless strength of the gusts, >= 0.
        boundary_layer_height: the depth of the convection, m, >= 0.
        minimum: the least gust, m/s, >= 0.
    """

    beta: Values = 1.2
    boundary_layer_height: Values = 600.0
    minimum: Values = 0.2

    def squared(self, buoyancy_flux: Array) -> Array:
        """The formula for the gust, pointwise and unchecked.

        Args:
            buoyancy_flux: m2/s3, positive upward.

        Returns:
            The squared gust in m2/s2.
        """
        cube = buoyancy_flux * self.boundary_layer_height
        rising = cube > 0
        convective = self.beta**2 * power(jnp.where(rising, cube, 1.0), 2 / 3)
        return jnp.where(rising & (convective > self.minimum**2), convective, self.minimum**2)


def checked_gustiness(check: Validator, gustiness: Gustiness | None) -> Gustiness | None:
    require_kind("gustiness", gustiness, Gustiness | None, "a jaxsl.Gustiness, such as Gustiness()")
    return check.model(gustiness)

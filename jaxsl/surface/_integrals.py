"""The profile integrals F_m and F_h as a model level sees them."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._numerics.quadrature import gauss_mean
from jaxsl.closures._closure import Closure
from jaxsl.surface.roughness._canopy import Sublayer


def _mean_phi(phi: Callable[[Array], Array], zeta: Array, ratio: Array) -> Array:
    """The integral of phi(zeta x) from x = ratio to 1, with x = t^4 to resolve the bottom."""
    bottom = jnp.sqrt(jnp.sqrt(ratio))

    def integrand(node: Array) -> Array:
        t = bottom + (1 - bottom) * node
        return 4 * t**3 * phi(zeta * t**4)

    return (1 - bottom) * gauss_mean(integrand, 16, bottom.dtype)


class Integrals(eqx.Module):
    """Which F relates a level's value to the surface's.

    With `layer_mean` it is the mean of F from the displacement height up to the level, taking 0
    below z0 (Nishizawa and Kitamura 2018); by parts, that is F less the mean of phi.
    `omit_lower_psi` drops psi(z0/L), as the air-sea schemes do. Beyond a `largest_zeta` of either
    sign, F keeps the value that it has there. With a `top`, the profile is uniform above the height
    at which stable air reaches that zeta.
    """

    sublayer: Sublayer | None = None
    layer_mean: bool = eqx.field(default=False, static=True)
    omit_lower_psi: bool = eqx.field(default=False, static=True)
    largest_zeta: float | None = eqx.field(default=None, static=True)
    top: float | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.layer_mean and self.sublayer is not None:
            raise ValueError("layer_mean and sublayer cannot be combined: give one of the two")

    @property
    def is_plain(self) -> bool:
        """Whether F is the closure's own layer integral."""
        return self.sublayer is None and not self.layer_mean and not self.omit_lower_psi

    def held(self, zeta: Array, ratio: Array) -> tuple[Array, Array]:
        """The zeta and z0/z at which F is taken."""
        if self.largest_zeta is not None:
            zeta = jnp.clip(zeta, -self.largest_zeta, self.largest_zeta)
        if self.top is None:
            return zeta, ratio
        raised = jnp.minimum(ratio * zeta * (1 / self.top), 1.0)
        return jnp.minimum(zeta, self.top), jnp.where(zeta > self.top, raised, ratio)

    def laminar(self, height: Array, z0: Array) -> Array:
        """What F is proportional to as zeta grows without bound, where phi is linear: in m."""
        return (height - z0) ** 2 / (2 * height) if self.layer_mean else height - z0

    def __call__(
        self, closure: Closure, inv_length: Array, height: Array, ratio: Array, heat: bool
    ) -> Array:
        """F_h if `heat`, else F_m, at a height above the displacement and ratio = z0/height."""
        zeta, ratio = self.held(height * inv_length, ratio)
        if not self.omit_lower_psi:
            total = (closure.layer_h if heat else closure.layer_m)(zeta, ratio)
        elif heat:
            total = -closure.prandtl * jnp.log(ratio) - closure.psi_h(zeta)
        else:
            total = -jnp.log(ratio) - closure.psi_m(zeta)
        if self.layer_mean:
            return total - _mean_phi(closure.phi_h if heat else closure.phi_m, zeta, ratio)
        if self.sublayer is None:
            return total
        additions = self.sublayer.addition(closure, height=height, inv_obukhov_length=inv_length)
        return total + additions[heat]

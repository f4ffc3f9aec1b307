"""The ordinary flaws of a tower and its site, as terms that vanish when their constants are 0."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl.closures._closure import Closure

_CORIOLIS = 1e-4  # A mid-latitude value, in 1/s. The fitted divergence absorbs any other.
_NEAR_NEUTRAL = 5e-4  # Below this 1/L, in 1/m, the divergence fades linearly.
_LEAST_SHARE = 0.05
GRADIENT_SPAN = 10.0  # `stress_gradient` is the relative change of ustar over so many metres.
_FULL_SUN = 0.5  # All of the sun's heat would make a flux of about this, in K m/s.
_MOST_VARIANCE = 0.3  # The (sigma_u/U)^2 at which overspeeding levels off.


class Flaws(eqx.Module):
    """The constants of the nuisance terms; docs/fitting.md gives their equations."""

    flux_gains: Any
    rose: Any  # The change of ln z0m at each compass point.
    rose_share: Any  # The mean weight of each point, which centres the rose. It is not fitted.
    divergence: Any = 0.0
    heat_divergence: Any = 0.0
    stress_gradient: Any = 0.0
    stall: Any = 0.0
    overspeed: Any = 0.0
    radiation: Any = 0.0
    # These two bend the stable functions. They stay at 0, where their slopes test the form.
    bend_m: Any = 0.0
    bend_h: Any = 0.0


TERMS = ("divergence", "heat_divergence", "stress_gradient", "stall", "overspeed", "radiation")
BENDS = ("bend_m", "bend_h")


def _remainder(x: Array) -> Array:
    """1 - x, kept smooth and positive where x passes 1."""
    rounded = (1 - x + jnp.sqrt((1 - x) ** 2 + 0.02)) / (1 + np.sqrt(1.02))
    return _LEAST_SHARE + (1 - _LEAST_SHARE) * rounded


def flux_shares(
    flaws: Flaws, height: Array, ustar: Array, inv_length: Array
) -> tuple[Array, Array]:
    """The local ustar and the local scalar fluxes over their surface values.

    At night they fall as (1 - z/h)^(3/4) and 1 - z/h (Nieuwstadt 1984), in a layer of depth
    h = 0.4 sqrt(ustar L/f) (Zilitinkevich 1972).
    """
    stable = jnp.maximum(inv_length, 0.0)
    x = (
        flaws.divergence
        * height
        * stable
        / 0.4
        * jnp.sqrt(_CORIOLIS / (ustar * (stable + _NEAR_NEUTRAL)))
    )
    root = jnp.sqrt(_remainder(x))
    fetch = _remainder(-flaws.stress_gradient * height / GRADIENT_SPAN)
    return root * jnp.sqrt(root) * fetch, _remainder(jnp.exp(flaws.heat_divergence) * x)


def layer_change(
    flaws: Flaws, closure: Closure, height: Array, ustar: Array, inv_length: Array, heat: bool
) -> Array:
    """What local scaling adds to F_m, or to F_h, between the ground and each height.

    The change of the gradient vanishes at the ground, so the midpoint rule in z integrates it.
    That is exact to first order in z/h under log-linear functions.
    """
    z = height / 2
    friction, scalar = flux_shares(flaws, z, ustar, inv_length)
    phi, bend = (closure.phi_h, flaws.bend_h) if heat else (closure.phi_m, flaws.bend_m)
    local = z * inv_length * scalar / friction**3
    stable = jnp.maximum(local, 0.0)
    local *= 1 - bend * stable / (2 + stable)
    changed, unchanged = phi(jnp.stack([local, z * inv_length]))
    return 2 * ((scalar / friction if heat else friction) * changed - unchanged)


def cup_reading(flaws: Flaws, wind: Array, ustar: Array, inv_length: Array) -> Array:
    """Cups read low in light wind, by their friction, and high in gusts, as (sigma_u/U)^2.

    sigma_u is that of Panofsky et al. (1977), under a mixed layer 1000 m deep.
    """
    variance = ustar**2 * jnp.exp(2 / 3 * jnp.log(12 + 500 * jnp.maximum(-inv_length, 0.0)))
    gusts = variance / jnp.sqrt(jnp.sqrt(wind**8 + (variance / _MOST_VARIANCE) ** 4 + 1e-12))
    return wind * (1 + flaws.overspeed * gusts - flaws.stall / (wind**2 + 0.1))


def screen_heating(flaws: Flaws, wtheta: Array, ventilation: Array) -> Array:
    """How much too warm a sunlit screen reads, in K. The upward heat flux stands for sunshine."""
    # Sunshine is bounded. Otherwise a huge flux could cancel its own gradient, and fit as well.
    sunshine = _FULL_SUN * jnp.tanh(jnp.maximum(wtheta, 0.0) / _FULL_SUN)
    return flaws.radiation * sunshine / jnp.sqrt(ventilation)

"""What the smaller dry solvers share: calm air and the assembly of a `Solution`."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.status import Status, by_status, has_answer, rootless
from jaxsl.closures._closure import Closure
from jaxsl.surface._solution import Solution

# Nearer the roughness than this, the profile is no logarithm, and ustar approaches the wind itself.
_NEAREST_LEVEL = 5.0


def is_extrapolated(status: Array, zeta: Array, closure: Closure | None, *ratios: Array) -> Array:
    """Where zeta is beyond what the closure measured, or z0/z is too large for any of them."""
    near = functools.reduce(jnp.maximum, ratios) > 1 / _NEAREST_LEVEL
    near &= has_answer(status) | (status == Status.DECOUPLED)
    if closure is None:
        return near
    zeta = by_status(status, zeta, jnp.inf)
    return near | (zeta < closure.zeta_range[0]) | (zeta > closure.zeta_range[1])


def dry_solution(
    status: Array,
    ustar: Array,
    theta_star: Array,
    zeta: Array,
    height: Array,
    closure: Closure | None,
    *ratios: Array,
) -> Solution:
    """The scales where the status has an answer, and its own values elsewhere."""
    return Solution(
        ustar=by_status(status, ustar),
        theta_star=by_status(status, theta_star),
        zeta=by_status(status, zeta, jnp.inf),
        inv_obukhov_length=by_status(status, zeta * (1 / height), jnp.inf),
        status=status,
        extrapolated=is_extrapolated(status, zeta, closure, *ratios),
    )


def split_calm(speed: Array) -> tuple[Array, Array]:
    """Where a speed is too small to divide by, and the speed with 1 m/s there."""
    calm = speed < jnp.finfo(speed.dtype).tiny ** 0.1
    return calm, jnp.where(calm, 1.0, speed)


def calm_status(calm: Array, step: Array) -> Array:
    """What no wind means for air that is `step` warmer than the surface."""
    return jnp.where(calm & (step != 0), rootless(step), Status.OK)

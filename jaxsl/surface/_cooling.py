"""The greatest cooling that a wind can sustain."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl._core.validation import Validator
from jaxsl._numerics.implicit import as_root
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import checked_closure
from jaxsl.physics.constants import GRAVITY


def _peak_flux_number(closure: Closure, ratio: Array) -> Array:
    """The greatest zeta/F_m^3 in stable air; inf where it grows without bound."""

    def curve(log_zeta: Array, closure: Closure = closure, ratio: Array = ratio) -> Array:
        return log_zeta - 3 * jnp.log(closure.layer_m(jnp.exp(log_zeta), ratio))

    def slope(log_zeta: Array, *model: Any) -> Array:
        return jax.jvp(lambda x: curve(x, *model), (log_zeta,), (jnp.ones_like(log_zeta),))[1]

    # Some curves have two humps, so scan before closing in.
    fixed = jax.lax.stop_gradient((closure, ratio))
    spacing = 0.25
    grid = jnp.arange(-7.0, 28.0, spacing, dtype=ratio.dtype)

    def keep_best(best: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
        value = curve(node, *fixed)
        return (jnp.where(value > best[1], node, best[0]), jnp.fmax(value, best[1])), None

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = state
        return middle + jnp.where(slope(middle, *fixed) > 0, step, -step), step / 2

    start = jnp.zeros_like(ratio), jnp.full_like(ratio, -jnp.inf)
    (peak, _), _ = jax.lax.scan(keep_best, start, grid)
    peak, _ = jax.lax.fori_loop(0, 30, halve, (peak, jnp.asarray(spacing / 2, ratio.dtype)))

    # Second derivatives need the peak to move with the inputs, as a root of the slope.
    bend = jax.jvp(lambda x: slope(x, *fixed), (peak,), (jnp.ones_like(peak),))[1]
    is_peak = bend < -1e-3
    (peak,) = as_root(lambda model, x: (slope(*x, *model),), (closure, ratio), (peak,), is_peak)
    return jnp.where(slope(grid[-1], *fixed) > 1e-2, jnp.inf, jnp.exp(curve(peak)))


@point_function
def cooling_limit(
    closure: Closure | str, *, wind: Values, theta: Values, z: Values, z0m: Values, d: Values = 0.0
) -> Array:
    """The most negative heat flux that a wind can sustain.

    Args:
        closure: the stability functions, or a preset's name.
        wind: speed at z, m/s, 0 to 200.
        theta: potential temperature of the air, K, 150 to 500.
        z: height of the wind, m, > d + z0m.
        z0m: roughness length, m, > 0.
        d: displacement height, m.

    Returns:
        wtheta in K m/s; NaN outside the ranges. It is -inf for a closure whose phi_m grows
        more slowly than zeta^(1/3), which sustains any cooling.

    >>> import jaxsl
    >>> dyer = jaxsl.closure("dyer1974")
    >>> print(f"{jaxsl.cooling_limit(dyer, wind=5, theta=290, z=10, z0m=0.1):.6f}")
    -0.083437
    """
    check = Validator()
    closure = checked_closure(check, closure)
    wind, theta, height = check.speed(wind), check.temperature(theta), check.height(z, d)
    peak = _peak_flux_number(closure, check.roughness(z0m, height) / height)
    unbounded = jnp.isinf(peak)
    limit = (
        -jnp.where(unbounded, 0.0, peak) * closure.kappa**2 * wind**3 * theta / (GRAVITY * height)
    )
    limit = jnp.where(unbounded & (wind > 0), -jnp.inf, limit)
    return check.blank(limit)

"""Fluxes from two levels in the air, with no surface temperature or roughness."""

import equinox as eqx
import jax.numpy as jnp

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl._core.status import Status
from jaxsl._core.validation import Validator
from jaxsl.closures._closure import Closure
from jaxsl.surface._solution import Solution
from jaxsl.surface.bulk._solver import solve_bulk


@point_function
def solve_two_levels(
    closure: Closure | str,
    *,
    wind_low: Values,
    wind_high: Values,
    theta_low: Values,
    theta_high: Values,
    z_low: Values,
    z_high: Values,
    z_theta_low: Values | None = None,
    z_theta_high: Values | None = None,
    d: Values = 0.0,
    steps: int | None = None,
    guess: Solution | None = None,
    where: bool | Values = True,
) -> Solution:
    """Dry fluxes from the differences between two heights, by Monin-Obukhov similarity.

    For a single anemometer pass wind_low = 0 and z_low = d + z0m.

    Args:
        closure: the stability functions, or a preset's name.
        wind_low: speed at z_low, m/s, >= 0.
        wind_high: speed at z_high, m/s, from wind_low to 200.
        theta_low: the lower potential temperature, K, 150 to 500.
        theta_high: the upper one. The mean of the two is the reference in 1/L.
        z_low: m, > d.
        z_high: m, > z_low.
        z_theta_low: height of theta_low, m; z_low by default.
        z_theta_high: height of theta_high, m; z_high by default.
        d: displacement height, m.
        steps: take so many of Newton's steps and no search; see `solve_fluxes`.
        guess: an earlier result, from which those steps start.
        where: solve only where it is true. Elsewhere all outputs are 0, and the status OK.

    Returns:
        The scales and a `Status` at each point. Fluxes are positive upward. zeta is that of
        z_high.
    """
    check = Validator()
    theta_low, theta_high = check.temperature(theta_low), check.temperature(theta_high)
    shear = check.between(check.speed(wind_high) - check.speed(wind_low), 0)
    status = check.status()
    # The lower level serves as the surface. Scaling the wind makes the mean theta the reference.
    scale = jnp.sqrt((theta_low + theta_high) / (2 * theta_high))
    flagged = jnp.where(status == Status.MISSING, jnp.nan, -1.0)
    solution = solve_bulk(
        closure,
        wind=jnp.where(status == Status.OK, shear * scale, flagged),
        theta=theta_high,
        theta_surface=theta_low,
        z=z_high,
        z_theta=z_theta_high,
        z0m=z_low - d,
        z0h=None if z_theta_low is None else z_theta_low - d,
        d=d,
        steps=steps,
        guess=guess,
        where=where,
    )
    known = jnp.isfinite(solution.ustar)
    ustar = jnp.where(known, jnp.where(known, solution.ustar, 0.0) / scale, jnp.nan)
    return eqx.tree_at(lambda tree: tree.ustar, solution, ustar)

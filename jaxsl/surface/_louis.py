"""The explicit scheme of Louis, Tiedtke and Geleyn, the baseline of many models."""

import jax.numpy as jnp

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl._core.status import first_problem
from jaxsl._core.validation import Validator
from jaxsl.physics.constants import GRAVITY, KAPPA
from jaxsl.surface._dry import calm_status, dry_solution, split_calm
from jaxsl.surface._points import only
from jaxsl.surface._solution import Solution


@point_function
def solve_louis(
    *,
    wind: Values,
    theta: Values,
    theta_surface: Values,
    z: Values,
    z0m: Values,
    z0h: Values | None = None,
    d: Values = 0.0,
    slope: Values = 5.0,
    convection: Values = 5.0,
    tail: Values = 5.0,
    kappa: Values = KAPPA,
    where: bool | Values = True,
) -> Solution:
    """Dry fluxes as explicit functions of the bulk Richardson number, with no closure or root.

    Louis (1979) in the form of Louis, Tiedtke and Geleyn (1982); the formulas are in
    docs/fluxes.md. The air stays coupled in any wind above zero.

    Args:
        wind: speed at z, m/s, 0 to 200.
        theta: potential temperature of the air, K, 150 to 500.
        theta_surface: that of the surface, K, 150 to 500.
        z: height of the wind, m, > d + z0m.
        z0m: roughness length, m, > 0.
        z0h: roughness length for heat, m; z0m by default. It changes only the neutral heat
            coefficient.
        d: displacement height, m.
        slope: their b, > 0.
        convection: their c, > 0.
        tail: their d, > 0.
        kappa: von Karman's constant, > 0.
        where: solve only where it is true. Elsewhere all outputs are 0, and the status OK.

    Returns:
        The scales and a `Status` at each point. Fluxes are positive upward. zeta is diagnosed
        from them.
    """
    check = Validator()
    wind, theta, height = check.speed(wind), check.temperature(theta), check.height(z, d)
    step = theta - check.temperature(theta_surface)
    slope, convection, tail, kappa = map(check.positive, (slope, convection, tail, kappa))
    z0m = check.roughness(z0m, height)
    friction = kappa / jnp.log(height / z0m)
    z0h = z0m if z0h is None else check.roughness(z0h, height)
    transfer, ratio = kappa / jnp.log(height / z0h), jnp.maximum(z0m, z0h) / height

    calm, divisor = split_calm(wind)
    ri = GRAVITY * height * step / (theta * divisor**2)
    unstable = ri < 0
    plume = jnp.sqrt((1 + height / z0m) * jnp.where(unstable, -ri, 1.0))
    gain = -slope * ri / (1 + 3 * slope * convection * friction**2 * plume)
    stable_ri = jnp.where(unstable, 0.0, ri)
    root = jnp.sqrt(1 + tail * stable_ri)
    f_m = jnp.where(unstable, 1 + 2 * gain, 1 / (1 + 2 * slope * stable_ri / root))
    f_h = jnp.where(unstable, 1 + 3 * gain, 1 / (1 + 3 * slope * stable_ri * root))

    friction = friction * jnp.sqrt(f_m)
    transfer = transfer * f_h / jnp.sqrt(f_m)
    status = first_problem(check.status(), calm_status(calm, step))
    zeta = kappa * ri * transfer / friction**2
    scales = friction * wind, transfer * step, zeta
    return only(where, dry_solution(status, *scales, height, None, ratio))

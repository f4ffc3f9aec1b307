"""Wind, temperature and scalar profiles from the surface-layer scales."""

from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl._core.validation import Validator
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import checked_closure
from jaxsl.physics.constants import LOWEST_TEMPERATURE


def _profile(
    closure: Closure | str,
    heat: bool,
    *,
    height: Values,
    z0: Values,
    inv_length: Values,
    scale: Values,
    surface: Values = 0.0,
    in_range: Values = True,
) -> Array:
    """surface + scale F/kappa, with F_h if `heat`; NaN outside the valid range."""
    check = Validator()
    closure = checked_closure(check, closure)
    check.require(in_range)
    height = check.admit(height, height > 0, 1.0)
    ratio = check.admit(z0, (z0 > 0) & (z0 <= height), 0.1 * height) / height
    layer = closure.layer_h if heat else closure.layer_m
    integral = check.signed(layer(height * check.signed(inv_length), ratio))
    return check.blank(check.signed(surface) + check.signed(scale) / closure.kappa * integral)


@point_function
def wind_profile(
    closure: Closure | str,
    *,
    z: Values,
    ustar: Values,
    inv_obukhov_length: Values,
    z0m: Values,
    d: Values = 0.0,
) -> Array:
    """The wind speed ustar F_m/kappa in m/s (Obukhov 1946, section 6).

    Arguments broadcast. The result is NaN outside the ranges below, and in the laminar regime,
    where the scales no longer determine a profile.

    Args:
        closure: the stability functions, or a preset's name.
        z: height, m, >= d + z0m.
        ustar: friction velocity, m/s, >= 0.
        inv_obukhov_length: 1/L, 1/m, finite; positive when stable.
        z0m: roughness length, m, > 0.
        d: displacement height, m.

    Returns:
        The speed in m/s.

    >>> import jaxsl
    >>> dyer = jaxsl.closure("dyer1974")
    >>> print(f"{jaxsl.wind_profile(dyer, z=10, ustar=0.4, inv_obukhov_length=0.01, z0m=0.1):.3f}")
    5.100
    """
    return _profile(
        closure,
        heat=False,
        height=z - d,
        z0=z0m,
        inv_length=inv_obukhov_length,
        scale=ustar,
        in_range=ustar >= 0,
    )


@point_function
def temperature_profile(
    closure: Closure | str,
    *,
    z: Values,
    theta_star: Values,
    theta_surface: Values,
    inv_obukhov_length: Values,
    z0h: Values,
    d: Values = 0.0,
) -> Array:
    """The potential temperature theta_surface + theta_star F_h/kappa (Obukhov 1946).

    Args:
        closure: the stability functions, or a preset's name.
        z: height, m, >= d + z0h.
        theta_star: temperature scale, K; positive when stable.
        theta_surface: potential temperature at d + z0h, K, >= 150.
        inv_obukhov_length: 1/L, 1/m, finite; positive when stable.
        z0h: roughness length for heat, m, > 0.
        d: displacement height, m.

    Returns:
        theta in K. It is NaN outside the ranges, and in the laminar regime.
    """
    return _profile(
        closure,
        heat=True,
        height=z - d,
        z0=z0h,
        inv_length=inv_obukhov_length,
        scale=theta_star,
        surface=theta_surface,
        in_range=theta_surface >= LOWEST_TEMPERATURE,
    )


@point_function
def scalar_profile(
    closure: Closure | str,
    *,
    z: Values,
    scalar_star: Values,
    scalar_surface: Values,
    inv_obukhov_length: Values,
    z0s: Values,
    d: Values = 0.0,
) -> Array:
    """scalar_surface + scalar_star F_h/kappa, for humidity or any scalar that mixes like heat.

    Monin and Obukhov (1954).

    Args:
        closure: the stability functions, or a preset's name.
        z: height, m, >= d + z0s.
        scalar_star: minus the upward flux over ustar, in the scalar's own unit.
        scalar_surface: the value at d + z0s.
        inv_obukhov_length: 1/L, 1/m, finite; positive when stable.
        z0s: roughness length for the scalar, m, > 0.
        d: displacement height, m.

    Returns:
        The scalar in its own unit. It is NaN outside the ranges, and in the laminar regime.
    """
    return _profile(
        closure,
        heat=True,
        height=z - d,
        z0=z0s,
        inv_length=inv_obukhov_length,
        scale=scalar_star,
        surface=scalar_surface,
    )

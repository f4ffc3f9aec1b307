"""Dry solvers for a given heat flux, friction velocity or Obukhov length."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl._core.status import Status, first_problem
from jaxsl._core.validation import HIGHEST_VALUE, Validator
from jaxsl._numerics.pointwise import Root
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure, checked_closure
from jaxsl.physics.constants import GRAVITY
from jaxsl.surface._dry import calm_status, dry_solution, split_calm
from jaxsl.surface._gustiness import Gustiness, checked_gustiness
from jaxsl.surface._points import Control, only, solve
from jaxsl.surface._prescribed_root import FluxProblem, UstarProblem
from jaxsl.surface._solution import Solution

_HIGHEST_FLUX = 50.0  # In K m/s; this is some 60 kW/m2.


class _FluxInputs(NamedTuple):
    """The arguments of `solve_prescribed_flux`."""

    wind: Values
    theta: Values
    wtheta: Values
    z: Values
    z0m: Values
    d: Values
    gustiness: Gustiness | None

    def checked(self, closure: Closure) -> tuple[FluxProblem, Array, Array, Array]:
        """The equation, the speed with its gusts, the heat flux and the height."""
        check = Validator()
        check.require(closure._in_range())
        speed, wtheta = check.speed(self.wind), check.signed(self.wtheta, _HIGHEST_FLUX)
        height = check.height(self.z, self.d)
        ratio = check.roughness(self.z0m, height) / height
        buoyancy_flux = GRAVITY * wtheta / check.temperature(self.theta)
        if (gustiness := checked_gustiness(check, self.gustiness)) is not None:
            square = speed**2 + gustiness.squared(buoyancy_flux)
            speed = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
        calm, divisor = split_calm(speed)
        stalled = jnp.where(calm & (wtheta != 0), Status.NO_SOLUTION, Status.OK)
        target = -buoyancy_flux * height / (closure.kappa**2 * divisor**3)
        status = first_problem(check.status(), stalled)
        return FluxProblem(closure, target, ratio, status), speed, wtheta, height

    def solution(self, closure: Closure, root: Root) -> Solution:
        problem, speed, wtheta, height = self.checked(closure)
        zeta, momentum = problem.differentiable(root)
        theta_star = -wtheta * momentum / (closure.kappa * split_calm(speed)[1])
        ustar = closure.kappa * speed / momentum
        return dry_solution(root.status, ustar, theta_star, zeta, height, closure, problem.ratio)


class _UstarInputs(NamedTuple):
    """The arguments of `solve_prescribed_ustar`."""

    ustar: Values
    theta: Values
    theta_surface: Values
    z: Values
    z0h: Values
    d: Values

    def checked(self, closure: Closure) -> tuple[UstarProblem, Array, Array, Array]:
        """The equation, ustar, the step in temperature and the height."""
        check = Validator()
        check.require(closure._in_range())
        ustar, theta = check.speed(self.ustar), check.temperature(self.theta)
        height = check.height(self.z, self.d)
        ratio = check.roughness(self.z0h, height) / height
        step = theta - check.temperature(self.theta_surface)
        calm, divisor = split_calm(ustar)
        target = closure.kappa**2 * GRAVITY * height * step / (theta * divisor**2)
        status = first_problem(check.status(), calm_status(calm, step))
        return UstarProblem(closure, target, ratio, status), ustar, step, height

    def solution(self, closure: Closure, root: Root) -> Solution:
        problem, ustar, step, height = self.checked(closure)
        zeta, heat = problem.differentiable(root)
        theta_star = closure.kappa * step / heat
        return dry_solution(root.status, ustar, theta_star, zeta, height, closure, problem.ratio)


def _solved(
    closure: Closure | str, inputs: _FluxInputs | _UstarInputs, control: Control
) -> Solution:
    return solve(
        lambda model, x, guess: dataclasses.replace(x.checked(model)[0], guess=guess),
        lambda model, x, root: x.solution(model, root),
        as_closure(closure),
        inputs,
        control,
    )


@point_function
def solve_prescribed_flux(
    closure: Closure | str,
    *,
    wind: Values,
    theta: Values,
    wtheta: Values,
    z: Values,
    z0m: Values,
    d: Values = 0.0,
    gustiness: Gustiness | None = None,
    steps: int | None = None,
    guess: Solution | None = None,
    where: bool | Values = True,
) -> Solution:
    """ustar and the stability under a given surface heat flux, by Monin-Obukhov similarity.

    Cooling has two roots or none: this gives the one nearer neutral, and NO_SOLUTION beyond
    `cooling_limit`. Heating with no wind has a solution only with `gustiness`.

    Args:
        closure: the stability functions, or a preset's name.
        wind: speed at z, m/s, 0 to 200.
        theta: potential temperature of the air, K, 150 to 500.
        wtheta: heat flux, K m/s, positive upward, within +-50; the virtual one for moist air.
        z: height of the wind, m, > d + z0m.
        z0m: roughness length, m, > 0.
        d: displacement height, m.
        gustiness: adds convective gusts to the wind, and so to ustar.
        steps: take so many of Newton's steps and no search; see `solve_fluxes`.
        guess: an earlier result, from which those steps start.
        where: solve only where it is true. Elsewhere all outputs are 0, and the status OK.

    Returns:
        The scales and a `Status` at each point. Fluxes are positive upward.

    >>> import jaxsl
    >>> dyer = jaxsl.closure("dyer1974")
    >>> s = jaxsl.solve_prescribed_flux(dyer, wind=5, theta=290, wtheta=-0.05, z=10, z0m=0.1)
    >>> print(f"{s.ustar:.6f} {s.zeta:.6f}")
    0.385313 0.118266
    """
    inputs = _FluxInputs(wind, theta, wtheta, z, z0m, d, gustiness)
    return _solved(closure, inputs, Control(steps, guess, where))


@point_function
def solve_prescribed_ustar(
    closure: Closure | str,
    *,
    ustar: Values,
    theta: Values,
    theta_surface: Values,
    z: Values,
    z0h: Values,
    d: Values = 0.0,
    steps: int | None = None,
    guess: Solution | None = None,
    where: bool | Values = True,
) -> Solution:
    """The heat flux and stability for a given friction velocity, by Monin-Obukhov similarity.

    Args:
        closure: the stability functions, or a preset's name.
        ustar: m/s, 0 to 200. At 0, stable air is DECOUPLED and unstable air has NO_SOLUTION.
        theta: potential temperature of the air, K, 150 to 500.
        theta_surface: that of the surface, K, 150 to 500.
        z: height of theta, m, > d + z0h.
        z0h: roughness length for heat, m, > 0.
        d: displacement height, m.
        steps: take so many of Newton's steps and no search; see `solve_fluxes`.
        guess: an earlier result, from which those steps start.
        where: solve only where it is true. Elsewhere all outputs are 0, and the status OK.

    Returns:
        The scales and a `Status` at each point. Fluxes are positive upward.
    """
    inputs = _UstarInputs(ustar, theta, theta_surface, z, z0h, d)
    return _solved(closure, inputs, Control(steps, guess, where))


@point_function
def solve_prescribed_length(
    closure: Closure | str,
    *,
    wind: Values,
    theta: Values,
    inv_obukhov_length: Values,
    z: Values,
    z0m: Values,
    d: Values = 0.0,
    where: bool | Values = True,
) -> Solution:
    """ustar and the heat flux for a given Obukhov length, by Monin-Obukhov similarity.

    Args:
        closure: the stability functions, or a preset's name.
        wind: speed at z, m/s, 0 to 200.
        theta: potential temperature of the air, K, 150 to 500.
        inv_obukhov_length: 1/L, 1/m, within +-9000; positive when stable. +inf gives
            DECOUPLED, and a value beyond the end of the closure NO_SOLUTION.
        z: height of the wind, m, > d + z0m.
        z0m: roughness length, m, > 0.
        d: displacement height, m.
        where: solve only where it is true. Elsewhere all outputs are 0, and the status OK.

    Returns:
        The scales and a `Status` at each point. Fluxes are positive upward.
    """
    check = Validator()
    closure = checked_closure(check, closure)
    wind, theta, height = check.speed(wind), check.temperature(theta), check.height(z, d)
    ratio = check.roughness(z0m, height) / height
    laminar = jnp.isposinf(inv_obukhov_length)
    zeta = height * check.signed(jnp.where(laminar, 0.0, inv_obukhov_length), HIGHEST_VALUE)
    ended = ~(closure.layer_m(zeta, ratio) > 0)
    outcome = jnp.where(laminar, Status.DECOUPLED, jnp.where(ended, Status.NO_SOLUTION, Status.OK))
    zeta = jnp.where(ended, 0.0, zeta)
    ustar = closure.kappa * wind / closure.layer_m(zeta, ratio)
    theta_star = zeta * theta * ustar**2 / (closure.kappa * GRAVITY * height)
    status = first_problem(check.status(), outcome)
    return only(where, dry_solution(status, ustar, theta_star, zeta, height, closure, ratio))

"""Fluxes from one level of wind and temperature and the surface temperature."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxsl._core.arrays import Values
from jaxsl._core.lengths import point_function
from jaxsl._core.status import first_problem, has_answer
from jaxsl._core.validation import HIGHEST_VALUE, Validator
from jaxsl._numerics.implicit import Unknowns, as_root
from jaxsl._numerics.pointwise import Root
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.physics.constants import GRAVITY
from jaxsl.surface._dry import calm_status, dry_solution
from jaxsl.surface._points import Control, Guess, solve
from jaxsl.surface._solution import Solution
from jaxsl.surface.bulk._stability import Layer, RichardsonProblem


class _BulkInputs(NamedTuple):
    """The arguments of `solve_bulk`."""

    wind: Values
    theta: Values
    theta_surface: Values | None
    richardson: Values | None
    z: Values
    z0m: Values
    z0h: Values | None
    z_theta: Values | None
    d: Values

    def equations(self, closure: Closure, guess: Guess | None = None) -> RichardsonProblem:
        check = Validator()
        check.require(closure._in_range())
        wind, theta = check.speed(self.wind), check.temperature(self.theta)
        height = check.height(self.z, self.d)
        height_h = height if self.z_theta is None else check.height(self.z_theta, self.d)
        z0h = self.z0m if self.z0h is None else self.z0h
        layer = Layer(
            check.roughness(self.z0m, height) * (1 / height),
            check.roughness(z0h, height_h) * (1 / height_h),
            1.0 if self.z_theta is None else height_h / height,
        )
        if self.richardson is not None:
            ri = check.signed(self.richardson, HIGHEST_VALUE)
            return RichardsonProblem(closure, ri, wind, layer, check.status(), guess)
        step = theta - check.temperature(self.theta_surface)
        calm = wind < jnp.finfo(wind.dtype).tiny ** 0.2
        ri = GRAVITY * height * step / (theta * jnp.where(calm, 1.0, wind) ** 2)
        status = first_problem(check.status(), calm_status(calm, step))
        return RichardsonProblem(closure, ri, wind, layer, status, guess)


def _pose(closure: Closure, inputs: _BulkInputs, guess: Guess | None) -> RichardsonProblem:
    return inputs.equations(closure, guess)


def _residuals(problem: RichardsonProblem, unknowns: Unknowns) -> Unknowns:
    closure, layer, (zeta, ustar) = problem.closure, problem.layer, unknowns
    momentum = closure.layer_m(zeta, layer.ratio_m)
    heat = closure.layer_h(zeta * layer.reach_h, layer.ratio_h)
    return (
        zeta - problem.richardson * momentum * (momentum / heat),
        ustar - closure.kappa * problem.speed / momentum,
    )


def _solution(closure: Closure, inputs: _BulkInputs, root: Root) -> Solution:
    unknowns, status = root
    solved = has_answer(status)
    unknowns = tuple(jnp.where(solved, x, 0.0) for x in unknowns)
    problem = inputs.equations(closure)
    zeta, ustar = as_root(_residuals, problem, unknowns, solved)
    theta = jnp.where(solved, inputs.theta, 0.0)
    height = Validator().height(inputs.z, inputs.d)
    theta_star = zeta * ustar * ustar * theta * (1 / (closure.kappa * GRAVITY * height))
    return dry_solution(status, ustar, theta_star, zeta, height, closure, *problem.layer[:2])


@point_function
def solve_bulk(
    closure: Closure | str,
    *,
    wind: Values,
    theta: Values,
    z: Values,
    z0m: Values,
    theta_surface: Values | None = None,
    richardson: Values | None = None,
    z0h: Values | None = None,
    z_theta: Values | None = None,
    d: Values = 0.0,
    steps: int | None = None,
    guess: Solution | None = None,
    where: bool | Values = True,
) -> Solution:
    """Dry surface fluxes over fixed roughness, by Monin-Obukhov similarity.

    Solves U = ustar F_m/kappa, theta - theta_surface = theta_star F_h/kappa and
    1/L = kappa g theta_star/(theta ustar^2) (Obukhov 1946; Monin and Obukhov 1954).
    Arguments broadcast. Fluxes are positive upward, and each point gets a `Status`.

    Args:
        closure: the stability functions, or a preset's name.
        wind: speed at z, m/s, 0 to 200.
        theta: potential temperature at z_theta, K, 150 to 500.
        z: height of the wind, m, > d + z0m.
        z0m: roughness length for momentum, m, > 0.
        theta_surface: potential temperature at d + z0h, K, 150 to 500.
        richardson: in place of theta_surface, g (z - d)(theta - theta_surface)/(theta wind^2),
            within +-9000. From a virtual one, theta_star and wtheta are virtual too.
        z0h: roughness length for heat, m, > 0; z0m by default.
        z_theta: height of the temperature, m, > d + z0h; z by default.
        d: displacement height, m.
        steps: take so many of Newton's steps and no search; see `solve_fluxes`.
        guess: an earlier result, from which those steps start.
        where: solve only where it is true. Elsewhere all outputs are 0, and the status OK.

    Returns:
        The scales and a `Status` at each point. Fluxes are positive upward.

    >>> import jaxsl
    >>> dyer = jaxsl.closure("dyer1974")
    >>> s = jaxsl.solve_bulk(dyer, wind=5, theta=290, theta_surface=288, z=10, z0m=0.1)
    >>> print(f"{s.ustar:.4f} {s.wtheta:.4f} {s.zeta:.4f}")
    0.3761 -0.0566 0.1439
    """
    if (theta_surface is None) == (richardson is None):
        raise TypeError("give either `theta_surface=` or the bulk Richardson number, `richardson=`")
    inputs = _BulkInputs(wind, theta, theta_surface, richardson, z, z0m, z0h, z_theta, d)
    control = Control(steps, guess, where)
    return solve(_pose, _solution, as_closure(closure), inputs, control)

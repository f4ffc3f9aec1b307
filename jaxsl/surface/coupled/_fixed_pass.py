"""The root of the coupled equations by a fixed amount of work, and whether it is the right one."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.status import Status, first_problem
from jaxsl._numerics.implicit import Unknowns
from jaxsl._numerics.kernels import on_accelerator, one_kernel, repeat
from jaxsl._numerics.newton import apart, fixed_newton
from jaxsl._numerics.pointwise import Root
from jaxsl.surface.coupled._equations import SLOWEST_SPEED, Equations, Transfer, Turbulence

_SWEEPS, _NEWTON_STEPS = 2, 3
_NEUTRAL = 1e-5  # Nearer than this, rounding in float32 decides the side.
_THINNER_SKINS = (0.8, 0.55, 0.3)


def _start(equations: Equations) -> Unknowns:
    """A few plain sweeps from neutral air, which cost a third of a Newton step each."""

    def sweep(unknowns: Unknowns) -> Unknowns:
        old, new = Turbulence.of(unknowns), Turbulence.of(equations.sweep(unknowns, apart)[0])
        if new.depression is not None and new.thickness is not None and old.thickness is not None:
            new = new._replace(depression=new.depression * new.thickness / old.thickness)
        return one_kernel(*new.unknowns)

    # A skin thins quickly, but in sunshine it thickens slowly.
    guess = Turbulence.of(equations.first_guess())
    if equations.skin is not None:
        guess = guess._replace(thickness=equations.skin.thickest(guess.ustar))
    return on_accelerator(sweep, repeat(sweep, _SWEEPS, guess.unknowns))


def _is_nearest_neutral(equations: Equations, x: Turbulence, now: Transfer) -> Array | bool:
    """Whether no nearer root can lie on the other side of neutral, or behind a change of sign."""
    can_reverse = equations.can_reverse(now)
    if can_reverse is None:
        return True
    # The mix of heat and vapour changes steadily with zeta, so the root's mirror image decides.
    mirrored = Turbulence.of(equations.sweep(x._replace(zeta=-x.zeta).unknowns)[0]).zeta * x.zeta
    falls_short = (jnp.abs(x.zeta) < 0.3) & (mirrored > -0.3 * x.zeta**2)
    return ~can_reverse | (mirrored >= 0) | falls_short | (jnp.abs(x.zeta) < _NEUTRAL)


def _is_nearest_skin(equations: Equations, x: Turbulence, now: Transfer) -> Array | bool:
    """Whether the skin has no other state that could lie nearer neutral.

    The air's fluxes are held fixed. That errs toward doubt, since they resist a change of the skin.
    """
    skin = equations.skin
    if skin is None or x.depression is None or x.thickness is None:
        return True
    depression, fluxes = x.depression, (-x.ustar * now.theta_star, -x.ustar * now.q_star)

    def implied(thickness: Array) -> Array:
        return skin.balance(depression, thickness, x.ustar, *fluxes)[1]

    no_thinner = jnp.asarray(True)
    for share in _THINNER_SKINS:
        no_thinner &= implied(share * x.thickness) > (share + 0.05 * (1 - share)) * x.thickness
    thickest = skin.thickest(x.ustar)
    no_thicker = (x.thickness > 0.999 * thickest) | (implied(thickest) < 0.9999 * thickest)
    # Under evaporation a thicker skin is a warmer one, so only one kind can be nearer neutral.
    on_one_side = jnp.where(x.zeta > 0, no_thicker, no_thinner) & (now.q_star < 0)
    return on_one_side | (no_thinner & no_thicker)


def _is_trusted(equations: Equations, unknowns: Unknowns, now: Transfer) -> Array:
    x = Turbulence.of(unknowns)
    moving = (now.speed > 2 * SLOWEST_SPEED) | (x.zeta == 0)
    return moving & _is_nearest_neutral(equations, x, now) & _is_nearest_skin(equations, x, now)


def fixed_pass(pose: Callable[[Any], Equations], inputs: Any) -> Root:
    """The root, or NOT_CONVERGED where it has not settled or the search might choose another."""
    equations, unknowns = fixed_newton(pose, inputs, _start, _is_trusted, _NEWTON_STEPS)
    outcome = jnp.where(jnp.isnan(unknowns[0]), Status.NOT_CONVERGED, Status.OK)
    return Root(unknowns, first_problem(equations.status, outcome))

"""The root of the coupled equations by a fixed amount of work, and whether it is the right one."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import cast_floats, choose
from jaxsl._core.status import Status, first_problem
from jaxsl._numerics.fusion import fused
from jaxsl._numerics.implicit import Unknowns
from jaxsl._numerics.kernels import anywhere, by_platform, fence, in_pairs, looped, unrolled
from jaxsl._numerics.newton import SMALL_STEP, Step, apart, newton_steps, polished, sharpened
from jaxsl._numerics.pointwise import Root
from jaxsl.surface._points import Guess
from jaxsl.surface.coupled._equations import (
    SLOWEST_SPEED,
    ZETA_AXIS,
    Equations,
    Transfer,
    Turbulence,
)

_SWEEPS, _NEWTON_STEPS = 2, 3  # float64 takes one more step.
_NEUTRAL = 1e-5  # Nearer than this, rounding in float32 decides the side.
_THINNER_SKINS = (0.8, 0.55, 0.3)
# Sweeps pass no root of a ground's balance, and within this distance of them there is only one.
_NEAR_THE_SWEEPS = 0.7


@jax.jit
def _sweep(equations: Equations, unknowns: Unknowns) -> Unknowns:
    old, new = map(equations.named, (unknowns, equations.sweep(unknowns, apart)[0]))
    if new.depression is not None and new.thickness is not None and old.thickness is not None:
        new = new._replace(depression=new.depression * new.thickness / old.thickness)
    return in_pairs(*new.unknowns)


def _neutral(equations: Equations) -> Unknowns:
    x = equations.named(equations.first_guess())
    # A skin thins quickly, but in sunshine it thickens slowly.
    if equations.skin is not None:
        x = x._replace(thickness=equations.skin.thickest(x.ustar))
    return x.unknowns


def _swept(equations: Equations, start: Unknowns, more_on_accelerator: int = 0) -> Unknowns:
    """A few plain sweeps, which cost a third of a Newton step each."""
    sweep = functools.partial(fused, _sweep, equations)
    return by_platform(
        start,
        cpu=functools.partial(looped, sweep, _SWEEPS),
        accelerator=functools.partial(unrolled, sweep, _SWEEPS + more_on_accelerator),
    )


def _warm_start(equations: Equations, guess: Guess) -> Unknowns:
    """The guess, or the cold start where it is unusable. A CPU sweeps only if a point needs it."""
    warm, is_warm = equations.guessed(guess)

    def mended(warm: Unknowns) -> Unknowns:
        return choose(is_warm, warm, _swept(equations, _neutral(equations)))

    def if_needed(warm: Unknowns) -> Unknowns:
        is_needed = anywhere(~is_warm & (equations.status == Status.OK))
        return jax.lax.cond(is_needed, mended, lambda same: same, warm)

    return by_platform(warm, cpu=if_needed, accelerator=mended)


def _is_nearest_neutral(equations: Equations, x: Turbulence, now: Transfer) -> Array | bool:
    """Whether no nearer root can lie on the other side of neutral, or behind a change of sign."""
    can_reverse = equations.can_reverse(now)
    if can_reverse is None:
        return True
    # The mix of heat and vapour changes steadily with zeta, so the root's mirror image decides.
    mirrored = equations.named(equations.sweep(x._replace(zeta=-x.zeta).unknowns)[0]).zeta * x.zeta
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


def _is_moving(x: Turbulence, speed: Array) -> Array:
    """A root that rests on the floor of the speed is none."""
    return (speed > 2 * SLOWEST_SPEED) | (x.zeta == 0)


def _root(equations: Equations, unknowns: Unknowns, is_good: Array) -> Root:
    outcome = jnp.where(is_good, Status.OK.code, Status.NOT_CONVERGED.code)
    return Root(unknowns, first_problem(equations.status, outcome))


def _judged(equations: Equations, start: Unknowns, last: Step) -> Root:
    unknowns, is_good, now = polished(equations, last, equations.wind.dtype)
    single, now = cast_floats((equations, now), jnp.float32)
    x = single.named(last.unknowns)
    is_good &= _is_moving(x, now.speed)
    is_good &= _is_nearest_neutral(single, x, now) & _is_nearest_skin(single, x, now)
    if equations.ground is not None:
        moved = ZETA_AXIS.distance(x.zeta, single.named(start).zeta)
        is_good &= (x.zeta < 0) | (jnp.abs(moved) < _NEAR_THE_SWEEPS)
    return _root(equations, unknowns, is_good)


def fixed_pass(equations: Equations, guess: Guess | None) -> Root:
    """The root, or NOT_CONVERGED where it has not settled or the search might choose another."""
    single, guess = cast_floats((equations, guess), jnp.float32)
    start = _neutral(single)
    if guess is not None:
        warm, is_warm = single.guessed(guess)
        start = choose(is_warm, warm, start)
    start = fence(_swept(single, start, more_on_accelerator=1))
    steps = _NEWTON_STEPS + (equations.wind.dtype == jnp.float64)
    root = fused(_judged, equations, start, newton_steps(single, start, steps, is_open=True))
    if guess is None:
        return root
    # Whether laminar air stays so is for the search to say.
    return _root(equations, root.unknowns, (root.status == Status.OK) & ~jnp.isposinf(guess.zeta))


def _ended(equations: Equations, last: Step) -> Root:
    unknowns = sharpened(equations, last, equations.wind.dtype)
    x = equations.named(unknowns)
    speed = 1 / equations.slowness(equations.wind_at(x), x.ustar, x.zeta)
    return _root(equations, unknowns, (last.size < SMALL_STEP) & _is_moving(x, speed))


def stepped(equations: Equations, guess: Guess | None, steps: int) -> Root:
    """The iterate after so many of Newton's steps, from the guess or else from the sweeps."""
    single, guess = cast_floats((equations, guess), jnp.float32)
    start = _swept(single, _neutral(single)) if guess is None else _warm_start(single, guess)
    return fused(_ended, equations, newton_steps(single, start, steps, is_open=False))

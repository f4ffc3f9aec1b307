"""The root of the coupled equations nearest neutral, for a point that the fixed pass leaves.

Three problems are nested:

1. The skin's thickness marches up from a thin skin, and then down from the thickest. If they
   balance on opposite sides of neutral, the state between them is found too.
2. At each thickness, zeta marches away from neutral to the first root. If the buoyancy can change
   sign, it also marches the other way, as far as that root.
3. At each zeta, Newton's method settles ustar and the skin's temperature.

One loop runs all three, with one linearisation a turn. An outer unknown moves as soon as the inner
ones are close enough to tell on which side of its root it lies.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values, choose
from jaxsl._core.status import Status, first_problem, rootless
from jaxsl._numerics.elementary import sign_of
from jaxsl._numerics.fusion import fused
from jaxsl._numerics.implicit import Unknowns
from jaxsl._numerics.kernels import fence, until
from jaxsl._numerics.march import March
from jaxsl._numerics.newton import Linearization, linearize
from jaxsl._numerics.pointwise import Root
from jaxsl._numerics.roots import ASYMPTOTIC_SIZE, FLAT_SLOPE
from jaxsl.surface._points import Guess
from jaxsl.surface.coupled._equations import SLOWEST_SPEED, ZETA_AXIS, Equations

_MOST_TURNS = 2000
_SEARCHING = -1
_SHORT_STRIDE, _LONG_STRIDE, _SKIN_STRIDE = 0.7, 2.5, 0.5
# This lands between the two roots that a change of sign in the buoyancy makes near neutral.
_FINE_STRIDE = 0.02
_FIRST_SIDE, _OTHER_SIDE, _RETURN = 0, 1, 2
_THINNEST, _THICKEST, _BETWEEN = 0, 1, 2


class _ZetaSearch(NamedTuple):
    """The search for zeta at one thickness of the skin."""

    march: March
    leg: Array
    first_root: Unknowns  # This is the root on the first side, or neutral air if there was none.
    limit: Array  # The march ends at this coordinate.
    waited: Array  # This counts the turns since the march last saw a zeta.

    @classmethod
    def start(cls, unknowns: Unknowns) -> "_ZetaSearch":
        zero = jnp.zeros_like(unknowns[0])
        limit = zero + math.log(_largest_zeta(zero) / ZETA_AXIS.knee)
        return cls(March.start(zero), jnp.int32(_FIRST_SIDE), unknowns, limit, jnp.int32(0))


class _SkinSearch(NamedTuple):
    """The search for the skin's states."""

    march: March
    leg: Array
    follows_branch: Array  # After zeta has jumped between branches, it no longer restarts.
    nearest: Root  # This is the state nearest neutral so far.


class _Progress(NamedTuple):
    unknowns: Unknowns
    status: Array
    zeta: _ZetaSearch
    skin: _SkinSearch | None


class _ZetaTurn(NamedTuple):
    """What one turn makes of zeta."""

    march: March
    step: Array
    waited: Array
    found: Array
    status: Array  # This is _SEARCHING until the march has found a root or come to its end.


def _largest_zeta(like: Array) -> float:
    return 1e30 if like.dtype == jnp.float64 else 1e15


def _position(zeta: Array) -> Array:
    return ZETA_AXIS.distance(zeta, jnp.zeros_like(zeta))


def _march_zeta(search: _ZetaSearch, now: Linearization, can_reverse: Array) -> _ZetaTurn:
    index = now.axes.index(ZETA_AXIS)
    zeta, gap, slope = now.unknowns[index], now.reduced[index], now.slope(index)
    position, error, eps = _position(zeta), now.error(index), jnp.finfo(zeta.dtype).eps
    # The residual is NaN beyond the end of a closure, and waiting would not change that.
    ready = now.is_clear(index) | jnp.isnan(now.residuals[index])

    # Unstable air has a single root unless the buoyancy can change sign.
    is_single = (zeta <= 0) & (gap > 0) & ~can_reverse
    stride = jnp.where(is_single, _LONG_STRIDE, jnp.full_like(zeta, _SHORT_STRIDE))
    stride = jnp.maximum(jnp.where(can_reverse, _FINE_STRIDE, stride), 0.4 * abs(position))
    march = search.march.advanced(position, gap, slope, stride)
    place = march.heading * position
    step = march.heading * jnp.minimum(march.heading * march.step, search.limit - place)

    newton = -gap / slope
    polished = abs(newton) < now.tolerance
    rounded = abs(gap) <= jnp.where(march.collapsed, eps**0.5, 4 * eps * jnp.minimum(abs(place), 1))
    found = (error < now.tolerance) & (polished | rounded) & (place <= search.limit)
    # Close to a root, Newton's method may move all unknowns at once for a few turns.
    is_close = (jnp.maximum(error, abs(newton)) < 0.01) & (search.waited < 3)
    step = jnp.where(ready & ~found, step, jnp.where(is_close, newton, 0.0))

    is_open = jnp.isinf(march.far) & (place > 0)
    is_flat = (abs(slope) < FLAT_SLOPE) & (abs(gap) > 20 * abs(slope))
    levelled = is_open & is_flat & (abs(zeta) > ASYMPTOTIC_SIZE)
    at_limit = march.near > search.limit * (1 - 1e-5)
    ended = jnp.where(
        at_limit & (slope > FLAT_SLOPE), Status.NOT_CONVERGED, rootless(march.heading)
    )
    status = jnp.where(ready & (levelled | at_limit | march.collapsed), ended, _SEARCHING)
    status = jnp.where(found, Status.OK, status).astype(jnp.int8)
    waited = jnp.where(ready, 0, search.waited + 1)
    return _ZetaTurn(choose(ready, march, search.march), step, waited, found, status)


def _change_side(state: _Progress, zeta: Array, neutral: Unknowns) -> _Progress:
    """After the march on the first side, start on the other. If that finds no root, go back."""
    search, found, ended = state.zeta, state.status == Status.OK, state.status != _SEARCHING
    fresh = _ZetaSearch.start(choose(found, state.unknowns, neutral))
    heading = jnp.where(found, sign_of(zeta), search.march.heading)
    other_side = fresh._replace(
        march=March.start(-heading),
        leg=jnp.int32(_OTHER_SIDE),
        limit=jnp.where(found, abs(_position(zeta)), fresh.limit),
    )
    going_on = state._replace(status=jnp.int8(_SEARCHING))
    turned = going_on._replace(unknowns=neutral, zeta=other_side)
    back = going_on._replace(
        unknowns=search.first_root, zeta=fresh._replace(leg=jnp.int32(_RETURN))
    )
    state = choose(ended & ~found & (search.leg == _OTHER_SIDE), back, state)
    return choose(ended & (search.leg == _FIRST_SIDE), turned, state)


def _march_skin(
    state: _Progress, search: _SkinSearch, now: Linearization, zeta_is_known: Array
) -> tuple[_Progress, Array]:
    """Move the thickness once zeta has settled well enough. Also returns where it has moved."""
    ended, zeta_index = state.status != _SEARCHING, len(now.axes) - 2
    # Where zeta has no root it cannot respond to the skin, so the plain residual counts.
    laminar = ended & (state.status != Status.OK)
    gap = jnp.where(laminar, now.residuals[-1], now.reduced[-1])
    slope = jnp.where(laminar, 1.0, now.slope(zeta_index + 1))
    march = search.march.advanced(jnp.log(now.unknowns[-1]), gap, slope, _SKIN_STRIDE)
    polished = abs(gap) < now.tolerance * abs(slope)
    at_kink = march.collapsed & (abs(gap) < 10 * now.tolerance)
    balanced = polished | at_kink | (laminar & (abs(gap) < 1e-3))
    moves = ~balanced & (ended | (zeta_is_known & now.is_clear(zeta_index + 1)))

    step = jnp.where(moves, march.step, -gap / slope)
    follow = jnp.clip(
        now.slopes.step(zeta_index, now.reduced, (step,)), -_SHORT_STRIDE, _SHORT_STRIDE
    )
    moved = now.stepped((jnp.where(laminar, 0.0, follow), step))
    jumped = moves & march.collapsed
    march = choose(jumped, March.start(jnp.zeros_like(gap)), choose(moves, march, search.march))
    status = jnp.where(jumped & search.follows_branch, Status.NOT_CONVERGED, _SEARCHING)
    return _Progress(
        choose(moves | (ended & polished), moved, state.unknowns),
        jnp.where(moves, status.astype(jnp.int8), state.status),
        choose(moves, _ZetaSearch.start(moved), state.zeta),
        search._replace(march=march, follows_branch=search.follows_branch | jumped),
    ), moves


def _next_skin_state(
    state: _Progress, search: _SkinSearch, thickest: Values
) -> tuple[_Progress, Array]:
    """Once the skin balances, keep the nearer state and look for another. Also returns where."""
    ended, root = state.status != _SEARCHING, Root(state.unknowns, state.status)
    new, old = root.unknowns[-2], search.nearest.unknowns[-2]  # These are zeta.
    solved, had_solved = root.status == Status.OK, search.nearest.status == Status.OK
    is_nearer = (search.leg == _THINNEST) | (solved & (~had_solved | (abs(new) < abs(old))))
    nearest = choose(is_nearer, root, search.nearest)

    thin, thick = jnp.log(search.nearest.unknowns[-1]), jnp.log(root.unknowns[-1])
    straddles = solved & (new * old < 0) & (thick > thin + 1e-3)
    one = jnp.ones_like(thin)
    march, thickness = choose(
        search.leg == _THINNEST,
        (March.start(0 * one), one * thickest),
        (March(one, one, thin, thick, thick - thin), jnp.exp((thin + thick) / 2)),
    )
    onward = _Progress(
        (*root.unknowns[:-1], thickness),
        jnp.int8(_SEARCHING),
        _ZetaSearch.start(root.unknowns),
        _SkinSearch(march, search.leg + 1, jnp.asarray(False), nearest),
    )
    goes_on = ended & ((search.leg == _THINNEST) | ((search.leg == _THICKEST) & straddles))
    done = state._replace(unknowns=nearest.unknowns, status=nearest.status)
    return choose(goes_on, onward, choose(ended, done, state)), goes_on


def _looked(equations: Equations, unknowns: Unknowns) -> tuple[Linearization, Array | None]:
    """The equations at the unknowns, and whether the buoyancy can change sign."""
    now, details = linearize(equations, unknowns, floored=equations.axes.index(ZETA_AXIS))
    return now, equations.can_reverse(details)


def _turn(
    equations: Equations, state: _Progress, now: Linearization, possible: Array | None
) -> _Progress:
    index, x = equations.axes.index(ZETA_AXIS), equations.named(state.unknowns)
    can_reverse = jnp.asarray(False) if possible is None else possible
    if state.skin is not None:
        can_reverse &= ~state.skin.follows_branch

    def neutral(unknowns: Unknowns) -> Unknowns:
        return (*equations.first_guess()[: index + 1], *unknowns[index + 1 :])

    zeta = _march_zeta(state.zeta, now, can_reverse)
    # Newton's method can cycle round a kink, which shorter steps do not.
    outer = (zeta.step, *map(jnp.zeros_like, state.unknowns[index + 1 :]))
    damping = jnp.where(state.zeta.waited < 6, jnp.ones_like(zeta.step), 0.6)
    moved = now.stepped(outer, damping)
    state = _Progress(
        moved, zeta.status, state.zeta._replace(march=zeta.march, waited=zeta.waited), state.skin
    )
    leg = state.zeta.leg
    has_two_sides = (leg == _OTHER_SIDE) | (can_reverse & (leg == _FIRST_SIDE))
    if possible is not None:
        state = choose(has_two_sides, _change_side(state, x.zeta, neutral(moved)), state)
    if equations.skin is None or state.skin is None:
        return state

    state, moves = _march_skin(state, state.skin, now, ~has_two_sides)
    assert state.skin is not None
    state, leaps = _next_skin_state(state, state.skin, equations.skin.constants.thickest)
    restarts = (state.status == _SEARCHING) & (leaps | (moves & can_reverse))
    return state._replace(unknowns=choose(restarts, neutral(state.unknowns), state.unknowns))


def _turn_if_searching(equations: Equations, state: _Progress, *seen: Any) -> _Progress:
    return choose(state.status == _SEARCHING, _turn(equations, state, *seen), state)


def _start(equations: Equations, guess: Guess | None, wanted: Array) -> _Progress:
    unknowns, skin = equations.first_guess(), None
    status = jnp.where(wanted, jnp.int8(_SEARCHING), jnp.int8(Status.OK))
    zeta = _ZetaSearch.start(unknowns)
    if guess is not None:
        # Laminar air is left only if the equations lead away from it.
        is_laminar = jnp.isposinf(guess.zeta)
        guess = guess._replace(
            zeta=jnp.where(is_laminar, ASYMPTOTIC_SIZE, guess.zeta),
            ustar=jnp.where(is_laminar, unknowns[0] * (1 / ASYMPTOTIC_SIZE), guess.ustar),
        )
        warm, is_warm = equations.guessed(guess)
        unknowns = choose(is_warm, warm, unknowns)
        zeta = zeta._replace(leg=jnp.where(is_warm, _RETURN, zeta.leg))
    if equations.skin is not None:
        march = March.start(jnp.zeros_like(unknowns[0]))
        skin = _SkinSearch(march, jnp.int32(_THINNEST), jnp.asarray(False), Root(unknowns, status))
    return _Progress(unknowns, status, zeta, skin)


def search(equations: Equations, guess: Guess | None, wanted: Array) -> Root:
    """The root nearest neutral, or else the first that the equations lead to from a guess.

    The search takes no turn unless it is `wanted`.
    """

    def turn(state: _Progress) -> _Progress:
        seen = fence(fused(_looked, equations, state.unknowns))
        return fused(_turn_if_searching, equations, state, *seen)

    start = fused(_start, equations, guess, wanted)
    end = until(lambda state: state.status != _SEARCHING, turn, _MOST_TURNS, start)
    return fused(_ended, equations, end)


def _ended(equations: Equations, end: _Progress) -> Root:
    x = equations.named(end.unknowns)
    status = jnp.where(end.status == _SEARCHING, jnp.int8(Status.NOT_CONVERGED), end.status)

    # A root that rests on the floor of the speed is none. Nor is there one beyond the largest zeta
    # under a critical Richardson number, where rounding can hide that the curve has levelled off.
    slowness = equations.slowness(equations.wind_at(x), x.ustar, x.zeta)
    stalled = (slowness > 0.5 / SLOWEST_SPEED) & (x.zeta != 0)
    ran_off = (status == Status.NOT_CONVERGED) & (x.zeta > 0.1 * _largest_zeta(x.zeta))
    ran_off &= jnp.isfinite(equations.closure._ri_limit())
    status = jnp.where(stalled | ran_off, rootless(x.zeta), status)
    return Root(end.unknowns, first_problem(equations.status, status))

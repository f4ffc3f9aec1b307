"""optax transformations for the shared constants.

Both take the Gauss-Newton matrix as the extra argument `curvature` and the bounds as `search`.
`afresh` says that the cost may have changed, or that the descent has gone back to its best point.
Gauss-Newton steps work on NumPy arrays too, so a fit on the host need not compile them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxsl._core.arrays import Numbers, Values
from jaxsl._numerics.loops import namespace, select, while_loop
from jaxsl.inference.model._vector import Search

_MEMORY, _MOST_PINNINGS = 6, 10
_FLAT = 1e-3  # Added to the curvature, it keeps a constant with no information in place.


def _movable_system(
    vector: Numbers, gradient: Numbers, matrix: Numbers, search: Search
) -> tuple[Any, Any, Any]:
    """The gradient and matrix without entries that are held or pressed to a bound; and a mask."""
    xp = namespace(vector, gradient, search)
    stuck = (vector <= search.lower) & (gradient >= 0) | (vector >= search.upper) & (gradient <= 0)
    mask = xp.where(stuck, 0.0, 1.0)
    matrix = xp.where(xp.outer(mask, mask) > 0, matrix, 0.0) + xp.diag(_FLAT + 1 - mask)
    return xp.where(stuck, 0.0, gradient), matrix, mask


def newton_step(
    vector: Numbers, gradient: Numbers, matrix: Numbers, search: Search
) -> tuple[Any, Any]:
    """The step to the least of the quadratic within the bounds, and the fall in cost to it.

    Entries that the step would take past a bound are pinned there, and the others are solved for
    again (the primal-dual active set method; Hintermueller, Ito and Kunisch 2002).
    """
    xp = namespace(vector, gradient, matrix, search)
    low, high, eye = search.lower - vector, search.upper - vector, xp.eye(len(vector), dtype=bool)
    used = xp.outer(search.free, search.free)
    matrix = xp.where(used, matrix, 0.0) + xp.diag(xp.full_like(vector, _FLAT))
    gradient = xp.where(search.free, gradient, 0.0)

    def sides(step: Any, slope: Any) -> Any:
        """-1 for an entry to pin at its lower bound, 1 at its upper, and 0 for one to solve for."""
        below = (step < low) | ((step == low) & (slope >= 0)) | ~search.free
        above = (step > high) | ((step == high) & (slope <= 0))
        return xp.where(below, -1, xp.where(above, 1, 0)).astype(np.int32)

    def solve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, _, side = state
        goal = xp.where(side == 0, -gradient, xp.where(side < 0, low, high))
        step = xp.linalg.solve(xp.where(side[:, None] == 0, matrix, eye), goal)
        step = xp.where(side == 0, step, goal)
        return count + 1, step, side, sides(step, gradient + matrix @ step)

    def goes_on(state: tuple[Any, ...]) -> Any:
        return (state[0] == 0) | ((state[0] < _MOST_PINNINGS) & (state[2] != state[3]).any())

    zeros = xp.zeros_like(gradient)
    start = np.int32(0), zeros, *[sides(zeros, gradient)] * 2
    step = xp.clip(while_loop(goes_on, solve, start)[1], low, high)
    return step, xp.abs(step @ (gradient + 0.5 * matrix @ step))


class _Trial(NamedTuple):
    vector: Any
    value: Numbers
    gradient: Numbers
    curvature: Any


class _NewtonState(NamedTuple):
    best: _Trial
    radius: Values
    moves: Numbers  # These are the recent steps, oldest first.
    changes: Numbers  # These are the changes of the gradient over them.
    is_correcting: Any  # The last step began at a trial that was worse than the best.


def _with_secants(matrix: Numbers, moves: Numbers, changes: Numbers) -> Numbers:
    """BFGS updates, skipping pairs that are empty or far from the matrix."""
    xp = namespace(matrix, moves)

    def update(state: tuple[Any, Any]) -> tuple[Any, Any]:
        index, matrix = state
        move, change = moves[index], changes[index]
        image = matrix @ move
        expected, seen = move @ image, move @ change
        usable = (seen > 0.02 * expected) & (seen < 50 * expected)
        expected, seen = xp.where(usable, expected, np.inf), xp.where(usable, seen, np.inf)
        return index + 1, matrix + (
            xp.outer(change, change) / seen - xp.outer(image, image) / expected
        )

    return while_loop(lambda state: state[0] < _MEMORY, update, (np.int32(0), matrix))[1]


def _trusted_step(point: _Trial, radius: Values, search: Search) -> tuple[Any, Any]:
    """A step with no entry beyond the radius, and the fall in cost that it promises."""
    xp, (vector, _, gradient, matrix) = namespace(point, radius), point
    radius = xp.maximum(radius, 1e-12)
    damping = 0.3 * xp.abs(_movable_system(vector, gradient, matrix, search)[0]) / radius
    step = newton_step(vector, gradient, matrix + xp.diag(damping), search)[0]
    step *= radius / xp.maximum(xp.abs(step).max(), radius)
    return step, -step @ (gradient + 0.5 * matrix @ step)


@functools.cache
def gauss_newton() -> optax.GradientTransformationExtraArgs:
    """Gauss-Newton steps in a trust region, from the best point seen.

    Reweighted Gauss-Newton alone converges linearly under a heavy-tailed loss, so the matrix is
    corrected with the last few changes of the gradient. Many records make the valleys of the cost
    narrow, and a straight step along a curved one climbs its wall. Such a trial gets one step back
    down before it is judged (the second-order correction of Fletcher 1982).
    """

    def init(vector: Numbers) -> Any:
        xp = namespace(vector)
        zeros, inf = xp.zeros_like(vector), xp.asarray(xp.inf, vector.dtype)
        history = xp.zeros((_MEMORY, len(vector)), vector.dtype)
        best = _Trial(vector, inf, zeros, xp.diag(zeros))
        return _NewtonState(best, xp.ones_like(inf), history, history, xp.asarray(False))

    def update(gradient: Numbers, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        xp, search = namespace(gradient), extra["search"]
        state = select(extra["afresh"], init(params), state)
        point = _Trial(params, extra["value"], gradient, extra["curvature"])
        better = (point.value <= state.best.value) & xp.isfinite(point.curvature.sum())
        move = params - state.best.vector
        change = xp.where(search.lower < search.upper, gradient - state.best.gradient, 0.0)
        moves = xp.where(better, xp.vstack([state.moves[1:], move]), 0.0)
        changes = xp.where(better, xp.vstack([state.changes[1:], change]), 0.0)
        radius = xp.where(better, xp.minimum(3 * state.radius, 1.0), 0.3 * xp.abs(move).max())
        best = select(better, point, state.best)
        matrix = _with_secants(best.curvature, moves, changes)
        target = best.vector + _trusted_step(best._replace(curvature=matrix), radius, search)[0]

        # A trial with no finite cost gets no correction, but its NaN must not reach the solver.
        trial = select(xp.isfinite(point.value + point.curvature.sum()), point, best)
        correction, fall = _trusted_step(trial, radius, search)
        corrects = ~better & ~state.is_correcting & (point.value - fall < best.value)
        target = xp.where(corrects, params + correction, target)
        return target - params, _NewtonState(best, radius, moves, changes, corrects)

    return optax.GradientTransformationExtraArgs(init, update)


class _WhitenedState(NamedTuple):
    origin: Array
    basis: Array
    scale: Array
    position: Array
    bottom: Array  # This is where the bowl's bottom seemed to be at the last step.
    inner: optax.OptState


@functools.lru_cache(maxsize=8)
def whitened(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Any optimiser, in coordinates in which the cost is a unit bowl one unit away.

    The coordinates are chosen again when the descent begins `afresh`, but the optimiser keeps its
    state. The bowl's bottom stays in place, so that what it has learned of the cost still holds.
    """
    inner = optax.with_extra_args_support(optimizer)

    def init(vector: Numbers) -> Any:
        zeros = jnp.zeros_like(vector)
        basis, scale = jnp.diag(zeros), jnp.ones((), vector.dtype)
        return _WhitenedState(zeros, basis, scale, zeros, zeros, inner.init(zeros))

    def update(gradient: Numbers, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        search: Search = extra["search"]
        cost: Callable[[Array], Array] = extra["value_fn"]
        slope, matrix, mask = _movable_system(params, gradient, extra["curvature"], search)
        root = jnp.linalg.inv(jnp.linalg.cholesky(matrix + jnp.diag(jnp.abs(slope)))).T
        scale = jnp.sum((slope @ root) ** 2) + 1e-30
        basis = mask[:, None] * root * jnp.sqrt(scale)
        position = state.bottom + slope @ basis / scale
        fresh = params - basis @ position, basis, scale, position
        origin, basis, scale, position = select(extra["afresh"], fresh, tuple(state[:4]))

        def vector_at(position: Array) -> Array:
            return jnp.clip(origin + basis @ position, search.lower, search.upper)

        slope = slope @ basis / scale
        step, inner_state = inner.update(
            slope,
            state.inner,
            position,
            value=extra["value"] / scale,
            grad=slope,
            value_fn=lambda position: cost(vector_at(position)) / scale,
        )
        state = _WhitenedState(origin, basis, scale, position + step, position - slope, inner_state)
        return vector_at(state.position) - params, state

    return optax.GradientTransformationExtraArgs(init, update)

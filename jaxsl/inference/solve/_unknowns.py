"""The small problem of each record, solved for all records at once by damped Gauss-Newton.

A value marked `barrier` is computed once and stored. XLA would otherwise repeat a record's sums for
each element of the Jacobian that depends on them, which makes a step five times as slow.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier as barrier
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import Numbers
from jaxsl._numerics.kernels import counted_apart, short_sum
from jaxsl._numerics.partials import with_jacobian
from jaxsl.inference.model._model import Model
from jaxsl.inference.model._readings import residuals
from jaxsl.inference.model._record import BUOYANCY, SMALLEST_USTAR, USTAR
from jaxsl.inference.model._records import Records
from jaxsl.inference.model._student import record_costs, robust_weights

# From a rough guess, errors count as this much larger at first. The cost is then nearly convex,
# and good sensors are not written off as outliers before the profile has found them.
COLD = 30.0
_COOLING = 0.7
_KINK = 1e-4  # Below this b/ustar, |L| is beyond 700 km and the record counts as neutral.


class _Iterate(NamedTuple):
    """The state of the search. The last axis counts records."""

    unknowns: Array
    misfits: Array  # Its shape is (sensors, records).
    jacobian: Array  # Its shape is (unknowns, sensors, records).
    damping: Array
    converged: Array


class Solved(NamedTuple):
    """The records at their best unknowns. The last axis counts records."""

    unknowns: Any
    covariance: Numbers  # That of the unknowns, at fixed constants.
    converged: Numbers
    cost: Any
    misfits: Numbers


def inverse(matrix: Array) -> Array:
    """Invert symmetric (n, n, records) matrices by sweeping; LAPACK is slow on tiny ones.

    An unknown that nothing constrains gets a huge variance rather than NaN.
    """
    eye = np.eye(len(matrix), dtype=matrix.dtype)[..., None]
    matrix = matrix + eye * (64 * jnp.finfo(matrix.dtype).eps * matrix + 1e-12)
    for k, unit in enumerate(eye):
        row = jnp.where(unit > 0, -1.0, matrix[k])
        rest = matrix * (1 - unit[:, None]) * (1 - unit[None])
        matrix = rest - row[:, None] * (row / matrix[k, k])[None]
    return barrier(-matrix)


def normal_matrix(jacobian: Array, weights: Array) -> Array:
    """J^T W J of each record."""
    return barrier(short_sum(jacobian[:, None] * (weights * jacobian)[None], 2))


def summary(state: _Iterate, tail: Any) -> Solved:
    """What the end of a search shows."""
    covariance = inverse(normal_matrix(state.jacobian, robust_weights(state.misfits, tail)))
    cost = record_costs(state.misfits, tail)
    return Solved(state.unknowns, covariance, state.converged, cost, state.misfits)


def at_floor(unknowns: Array) -> Array:
    """Where ustar has run down to nothing."""
    return unknowns[USTAR] < 1.01 * SMALLEST_USTAR


def _bounded_step(ustar: Array, covariance: Array, gradient: Array) -> Array:
    """Newton's step, with its change of ustar limited and the other unknowns following."""
    step = -short_sum(covariance * gradient, 1)
    allowed = jnp.clip(step[USTAR], jnp.maximum(-0.9 * ustar, SMALLEST_USTAR - ustar), 0.1 + ustar)
    step += covariance[USTAR] / covariance[USTAR, USTAR] * (allowed - step[USTAR])
    return step.at[USTAR].set(allowed)


def _step(state: _Iterate, origin: Array, tail: Array, softness: Array) -> tuple[Array, Array]:
    """A step that keeps ustar positive, and the fall in cost that it promises.

    The loss is expanded about the misfits `origin`.
    """
    weights = robust_weights(origin / softness, tail)
    # The loss's own curvature converges fast; the reweighting is the safe fallback.
    curvature = jnp.maximum(2 * weights**2 / (1 + tail) - weights, 0) + state.damping * weights
    matrix = normal_matrix(state.jacobian, barrier(curvature))
    # A minimum may lie on the kink at neutral. Damping b hardest lets the others still converge.
    stiffening = 1 + 0.01 * state.damping**2
    covariance = inverse(matrix.at[BUOYANCY, BUOYANCY].multiply(stiffening))
    pull = weights * origin + curvature * (state.misfits - origin)
    gradient = barrier(short_sum(state.jacobian * barrier(pull), 1))
    step = barrier(_bounded_step(state.unknowns[USTAR], covariance, gradient))
    return step, barrier(-0.5 * short_sum(gradient * step, 0))


def reweighted_costs(
    model: Model,
    records: Records,
    start: Array,
    tail: Any,
    steps: int,
    earlier: tuple[Model, Numbers] | None = None,
) -> Array:
    """Each record's cost after so many steps of reweighted least squares from near its minimum.

    No step is tested or chosen, so the answer is a continuous function of the model, even where a
    record's minimum vanishes or gives way to another. `earlier` is the model whose minimum `start`
    is, and the misfits there. The first half of the steps then keeps those weights, and moves the
    model by degrees, since one whole change can throw a calm night into another minimum.
    """

    def advance(state: tuple[Array, ...], count: Array) -> tuple[tuple[Array, ...], None]:
        unknowns, misfits, jacobian = state
        judged, now = misfits, model
        if earlier is not None:
            judged = jnp.where(count <= steps // 2, earlier[1], misfits)
            left = jnp.maximum(1 - (count + 1).astype(start.dtype) / (steps // 2), 0)

            def between(new: Array, old: Array) -> Array:
                if new is old or not jnp.issubdtype(jnp.result_type(new), jnp.floating):
                    return new
                return new + left * jnp.where(jnp.isfinite(old), old - new, 0)

            now = jax.tree.map(between, model, earlier[0])
        weights = robust_weights(judged, tail)
        gradient = (jacobian * (weights * misfits)).sum(axis=1)
        covariance = inverse(normal_matrix(jacobian, weights))
        unknowns += _bounded_step(unknowns[USTAR], covariance, gradient)
        misfit_of = functools.partial(residuals, now, records)
        return (unknowns, *with_jacobian(misfit_of, unknowns)), None

    # The first pass, with no misfit yet, stays at the start. So the model is compiled only once.
    none = jnp.zeros_like(records.observed)
    state: tuple[Array, ...] = start, none, jnp.broadcast_to(none, (len(start), *none.shape))
    return record_costs(jax.lax.scan(advance, state, jnp.arange(steps + 1))[0][1], tail)


def solve_records(
    model: Model,
    records: Records,
    start: Array,
    tail: Any,
    softness: Any,
    max_steps: Any,
    earlier: Any = jnp.nan,
    is_large_model: bool = False,
) -> _Iterate:
    """Minimise each record's cost from `start`. `softness` is `COLD`, or 1 for a close start.

    If `start` is the minimum under a slightly different model, `earlier` has its misfits there. The
    first step then follows that minimum, and does not write off sensors that the change displaced.
    The loop of a large model is left in separate kernels, since as one it compiles slowly.
    """
    tolerance = 1e-11 if start.dtype == jnp.float64 else 1e-5
    misfit_of = functools.partial(residuals, model, records)

    def advance(carry: tuple[Array, Array, _Iterate]) -> tuple[Array, Array, _Iterate]:
        count, softness, state = carry
        follows = (count == 1) & jnp.isfinite(earlier)
        step, promised = _step(state, jnp.where(follows, earlier, state.misfits), tail, softness)
        cost = record_costs(state.misfits / softness, tail)
        # There is no cost yet on the first pass, or from a start beyond the end of the closure.
        lost = ~jnp.isfinite(cost + promised)
        retreat = state.unknowns.at[BUOYANCY].multiply(jnp.where(count > 0, 0.3, 1.0))
        trial = jnp.where(lost, retreat, state.unknowns + step)
        misfits, jacobian = barrier(with_jacobian(misfit_of, barrier(trial)))

        fall = cost - record_costs(misfits / softness, tail)
        # Steps across the kink at neutral promise a fall that never comes.
        on_kink = jnp.abs(state.unknowns[BUOYANCY]) < _KINK * state.unknowns[USTAR]
        enough = jnp.where(on_kink & (state.damping > 10), 1e-4, tolerance)
        small = (jnp.abs(promised) < enough * (1 + cost)) & (softness == 1) & (count > 1)
        accept = barrier(~state.converged & (lost | (fall >= 0) | (small & jnp.isfinite(fall))))
        as_promised = lost | (fall > 0.5 * promised / softness**2)
        change = jnp.where(as_promised, 0.2, jnp.where(fall > 0, 2.0, 5.0))
        damping = jnp.maximum(state.damping, jnp.where(as_promised, 0.0, 0.1)) * change
        state = _Iterate(
            jnp.where(accept, trial, state.unknowns),
            jnp.where(accept, misfits, state.misfits),
            jnp.where(accept, jacobian, state.jacobian),
            jnp.clip(damping, 1e-4, 1e6),
            state.converged | small,
        )
        count = counted_apart(count, max_steps) if is_large_model else count + 1
        return count, jnp.maximum(_COOLING * softness, 1.0), state

    unknown = jnp.full_like(records.observed, jnp.nan)
    state = _Iterate(
        start,
        unknown,
        jnp.broadcast_to(unknown, (len(start), *unknown.shape)),
        jnp.full_like(start[0], 0.5),
        jnp.zeros_like(start[0], dtype=bool),
    )
    return jax.lax.while_loop(
        lambda carry: (carry[0] < max_steps) & ~carry[2].converged.all(),
        advance,
        (jnp.int32(0), jnp.asarray(softness, start.dtype), state),
    )[2]


@jax.custom_jvp
def implicit_unknowns(model: Model, records: Records, tail: Array, solved: Array) -> Array:
    """`solved`, differentiable as the minimum of each record's cost."""
    return solved


@implicit_unknowns.defjvp
def _implicit_jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
    model, records, tail, _ = primals
    unknowns = implicit_unknowns(*primals)
    movable = jnp.ones_like(unknowns).at[USTAR].set(jnp.where(at_floor(unknowns), 0.0, 1.0))

    def slope(model: Model, records: Records, unknowns: Array) -> Array:
        def total(unknowns: Array) -> Array:
            return record_costs(residuals(model, records, unknowns), tail).sum()

        return movable * jax.grad(total)(unknowns)

    hessian = with_jacobian(functools.partial(slope, model, records), unknowns)[1]
    push = jax.jvp(functools.partial(slope, unknowns=unknowns), primals[:2], tangents[:2])[1]
    return unknowns, -(inverse(hessian * movable[:, None]) * push).sum(axis=1)

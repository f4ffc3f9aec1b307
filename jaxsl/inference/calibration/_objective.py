"""The cost of the shared constants, with every record's own unknowns eliminated."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._numerics.chunks import map_chunks
from jaxsl._numerics.kernels import short_sum
from jaxsl._numerics.loops import namespace
from jaxsl.inference.calibration._parameters import prior_cost, unpack
from jaxsl.inference.calibration._problem import PerRecord, Point, Problem
from jaxsl.inference.records._model import (
    USTAR,
    information_share,
    record_costs,
    residuals,
    robust_weights,
    with_jacobian,
)
from jaxsl.inference.records._solver import at_floor, inverse, normal_matrix, solve_records

WARM_STEPS, COLD_STEPS = 15, 100


@jax.jit
def evaluate_chunk(shared: Any, chunk: Any, real: Array) -> tuple[Array, PerRecord]:
    """Solve a chunk of records, and sum their Gauss-Newton matrix in the constants.

    With the records' unknowns eliminated, that matrix is a Schur complement.
    """
    template, vector, is_log, tail, softness, steps, with_slopes = shared
    (records, start, earlier), model = chunk, unpack(template, vector, is_log)
    solved = solve_records(model, records, start, tail, softness, steps, earlier)
    own = solved.jacobian.at[USTAR].multiply(jnp.where(at_floor(solved.unknowns), 0.0, 1.0))
    weights = robust_weights(solved.misfits, tail)
    covariance = inverse(normal_matrix(own, weights))
    gain = jnp.asarray(sum(covariance[:, i, None] * (weights * row) for i, row in enumerate(own)))

    def misfit_of(vector: Array) -> Array:
        return residuals(unpack(template, vector, is_log), records, solved.unknowns)

    def slopes() -> tuple[Array, Array, Array]:
        # Without the barriers, each kernel that reads one of these arrays would compute it again.
        jacobian = jax.lax.optimization_barrier(with_jacobian(misfit_of, vector)[1])
        # This is each constant's effect once the record's unknowns have absorbed their part.
        absorbed = jax.lax.optimization_barrier(short_sum(gain[:, None] * jacobian[None], 2))
        left = jacobian - sum(absorbed[i, :, None] * row for i, row in enumerate(own))
        left = jax.lax.optimization_barrier(left * jnp.sqrt(weights * records.weight * real))
        score = short_sum(jacobian * (weights * solved.misfits), 1)
        return jnp.einsum("pmr,qmr->pq", left, left), score, short_sum(left * left, 1)

    def no_slopes() -> tuple[Array, Array, Array]:
        zeros = jnp.zeros((len(vector), len(real)), vector.dtype)
        return jnp.zeros((len(vector), len(vector)), vector.dtype), zeros, zeros

    matrix, score, information = jax.lax.cond(with_slopes, slopes, no_slopes)
    cost, leverage = record_costs(solved.misfits, tail), short_sum(gain * own, 0)
    return matrix, PerRecord(
        solved.unknowns,
        covariance,
        solved.converged,
        cost,
        solved.misfits,
        leverage,
        score,
        information,
    )


def evaluate(
    problem: Problem,
    vector: Any,
    starts: Sequence[Any],
    softness: Any = 1.0,
    steps: Any = 2 * WARM_STEPS,
    with_slopes: bool = True,
    earlier: Sequence[Any] | None = None,
) -> Point:
    """Solve each tower's records from `starts` and sum them up, in time linear in the records.

    `solve_records` describes the other arguments.
    """
    xp = namespace(problem, vector, starts)
    tail, softness = (xp.asarray(number, vector.dtype) for number in (problem.tail, softness))
    settings = tail, softness, xp.asarray(steps, np.int32), xp.asarray(with_slopes)
    (cost, gradient), curvature = prior_cost(vector, problem.search), problem.search.prior_precision
    parts = []
    nan = np.asarray(np.nan, vector.dtype)
    earlier = earlier or [xp.broadcast_to(nan, t.records.observed.shape) for t in problem.towers]
    for tower, *start in zip(problem.towers, starts, earlier, strict=True):
        shared = tower.model, vector[tower.index], problem.search.is_log[tower.index], *settings
        matrix, each = map_chunks(evaluate_chunk, shared, (tower.records, *start), problem.mesh)
        if not with_slopes:  # These zeros would take half of the point's memory.
            zeros = xp.broadcast_to(np.zeros((), vector.dtype), each.score.shape)
            each = each._replace(score=zeros, information=zeros)
        place = np.eye(len(vector), dtype=vector.dtype)[tower.index]
        cost = cost + each.cost @ tower.records.weight
        gradient = gradient + each.score @ tower.records.weight @ place
        curvature = curvature + place.T @ matrix @ place
        parts.append(each)
    unknown = xp.asarray(np.inf, vector.dtype)
    return Point(vector, cost, gradient, curvature, tuple(parts), unknown, xp.asarray(0, np.int32))


def hessian(problem: Problem, point: Point) -> Any:
    """The expected Hessian. Reweighted Gauss-Newton overstates the data's part of it."""
    prior = problem.search.prior_precision
    return prior + information_share(problem.tail) * (point.curvature - prior)


def differentiable_cost(problem: Problem, vector: Array, starts: Sequence[Array]) -> Array:
    """The cost alone, for line searches. At the records' minimum their unknowns count as fixed."""
    total = prior_cost(vector, problem.search)[0]
    for number, (tower, start) in enumerate(zip(problem.towers, starts, strict=True)):
        model, records = problem.model_at(vector, number), tower.records
        frozen = jax.lax.stop_gradient(model)
        solved = solve_records(frozen, records, start, problem.tail, 1.0, WARM_STEPS)
        total += records.weight @ record_costs(
            residuals(model, records, solved.unknowns), problem.tail
        )
    return total

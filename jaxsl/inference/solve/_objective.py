"""The cost of the shared constants, with every record's own unknowns eliminated."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import Numbers
from jaxsl._numerics.chunks import Member, map_batch
from jaxsl._numerics.kernels import short_sum
from jaxsl._numerics.loops import namespace
from jaxsl.inference.model._model import Coding, unpack
from jaxsl.inference.model._readings import residuals
from jaxsl.inference.model._record import USTAR
from jaxsl.inference.model._student import information_share, record_costs, robust_weights
from jaxsl.inference.solve._forms import AnyForm, as_any_form
from jaxsl.inference.solve._jacobian import misfit_jacobian
from jaxsl.inference.solve._problem import PerRecord, Point, Problem
from jaxsl.inference.solve._unknowns import at_floor, inverse, normal_matrix, solve_records

WARM_STEPS, COLD_STEPS = 15, 100


@jax.jit
def evaluate_chunk(
    shared: PyTree, chunk: PyTree, real: Array, vector: Array
) -> tuple[Array, PerRecord]:
    """Solve a chunk of records, and sum their Gauss-Newton matrix in the constants.

    With the records' unknowns eliminated, that matrix is a Schur complement.
    """
    template, coding, tail, steps, with_slopes = shared
    (records, start, earlier, softness), model = chunk, unpack(template, vector, coding)
    is_large = isinstance(model.closure, AnyForm)
    solved = solve_records(model, records, start, tail, softness, steps, earlier, is_large)
    own = solved.jacobian.at[USTAR].multiply(jnp.where(at_floor(solved.unknowns), 0.0, 1.0))
    weights = robust_weights(solved.misfits, tail)
    covariance = inverse(normal_matrix(own, weights))
    gain = jnp.asarray(sum(covariance[:, i, None] * (weights * row) for i, row in enumerate(own)))

    def slopes() -> tuple[Array, Array, Array]:
        jacobian = misfit_jacobian(template, vector, coding, records, solved.unknowns)
        # Without the barriers, each kernel that reads one of these arrays would compute it again.
        jacobian = jax.lax.optimization_barrier(jacobian)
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


class Trial(NamedTuple):
    """A vector at which to evaluate a problem, and by tower what its records start from."""

    problem: Problem
    vector: Any
    starts: Sequence[Any]
    earlier: Sequence[Any] | None = None  # These are the misfits there; see `solve_records`.
    softness: Sequence[Any] | None = None  # Each is a number, or has one for each record.


def _solve_tower(
    trials: Sequence[Trial], number: int, settings: tuple[Any, ...]
) -> list[tuple[Any, PerRecord]]:
    """For each trial, one tower's Gauss-Newton matrix and its records."""
    problem = trials[0].problem
    tower, nan = problem.towers[number], np.asarray(np.nan, trials[0].vector.dtype)
    closure, is_real = as_any_form(tower.model.closure, problem.forms, len(tower.index))
    index = tower.index[np.cumsum(is_real) - 1]
    is_log, scale = problem.search.coding.taking(index)
    coding = Coding(is_log | ~is_real, scale)

    def member(trial: Trial) -> Member:
        records = trial.problem.towers[number].records
        unknown = np.broadcast_to(nan, records.observed.shape)
        earlier = unknown if trial.earlier is None else trial.earlier[number]
        softness = 1.0 if trial.softness is None else trial.softness[number]
        xp = namespace(softness)
        softness = xp.broadcast_to(xp.asarray(softness, nan.dtype), records.weight.shape)
        return Member(
            (records, trial.starts[number], earlier, softness), (trial.vector[index] * is_real,)
        )

    def unpadded(matrix: Numbers, each: PerRecord) -> tuple[Any, PerRecord]:
        each = each._replace(score=each.score[is_real], information=each.information[is_real])
        return matrix[np.ix_(is_real, is_real)], each

    model = tower.model
    if closure is not model.closure:
        model = dataclasses.replace(model, closure=closure)
    shared = model, coding, *settings
    found = map_batch(evaluate_chunk, shared, list(map(member, trials)), problem.mesh)
    return found if is_real.all() else [unpadded(*own) for own in found]


def _summed(trial: Trial, by_tower: Sequence[tuple[Any, PerRecord]], with_slopes: bool) -> Point:
    problem, vector = trial.problem, trial.vector
    xp = namespace(vector, by_tower)
    cost, gradient, prior = problem.search.prior(vector)
    parts, curvature = [], prior
    for tower, (matrix, each) in zip(problem.towers, by_tower, strict=True):
        each = each if with_slopes else each.without_slopes(len(tower.index))
        place = np.eye(len(vector), dtype=vector.dtype)[tower.index]
        cost = cost + each.cost @ tower.records.weight
        gradient = gradient + each.score @ tower.records.weight @ place
        curvature = curvature + place.T @ matrix @ place
        parts.append(each)
    unknown = xp.asarray(np.inf, vector.dtype)
    return Point(vector, cost, gradient, curvature, prior, tuple(parts), unknown, np.int32(0))


def evaluate_batch(
    trials: Sequence[Trial], steps: Any = 2 * WARM_STEPS, with_slopes: bool = True
) -> list[Point]:
    """Solve the records of each trial and sum them up, in time linear in the records.

    The problems have one model and one loss, and differ in their records, weights, bounds and
    priors. No record takes more than so many `steps`.
    """
    problem = trials[0].problem
    tail = namespace(problem.tail).asarray(problem.tail, trials[0].vector.dtype)
    settings = tail, namespace(steps).asarray(steps, np.int32), np.asarray(with_slopes)
    by_tower = [_solve_tower(trials, number, settings) for number in range(len(problem.towers))]
    return [_summed(trial, own, with_slopes) for trial, *own in zip(trials, *by_tower, strict=True)]


def evaluate(
    problem: Problem, vector: Numbers, starts: Sequence[Any], steps: int = 2 * WARM_STEPS
) -> Point:
    """`evaluate_batch` for one trial."""
    return evaluate_batch([Trial(problem, vector, starts)], steps)[0]


def hessian(problem: Problem, point: Point) -> Any:
    """The expected Hessian. Reweighted Gauss-Newton overstates the data's part of it."""
    return point.prior + information_share(problem.tail) * (point.curvature - point.prior)


def differentiable_cost(problem: Problem, vector: Array, starts: Sequence[Array]) -> Array:
    """The cost alone, for line searches. At the records' minimum their unknowns count as fixed."""
    total = problem.search.prior(vector)[0]
    for number, (tower, start) in enumerate(zip(problem.towers, starts, strict=True)):
        model, records = problem.model_at(vector, number), tower.records
        frozen = jax.lax.stop_gradient(model)
        solved = solve_records(frozen, records, start, problem.tail, 1.0, WARM_STEPS)
        total += records.weight @ record_costs(
            residuals(model, records, solved.unknowns), problem.tail
        )
    return total

"""The derivative of a fit's minimum, from the equations that hold there.

The unknowns of those equations are the state (the vector, and the logarithms of factors on each
tower's error sizes) and each record's own. The latter are eliminated record by record.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsl._numerics.chunks import map_chunks
from jaxsl.inference.model._model import unpack
from jaxsl.inference.model._readings import readings
from jaxsl.inference.model._record import USTAR
from jaxsl.inference.model._records import Records
from jaxsl.inference.model._student import robust_weights
from jaxsl.inference.solve._error_sizes import has_enough_residuals, least_sizes, scale_equations
from jaxsl.inference.solve._problem import Problem
from jaxsl.inference.solve._stages import Minimum
from jaxsl.inference.solve._unknowns import at_floor


def _record_equations(shared: PyTree, record: Records, leverage: Array, point: Array) -> Array:
    """One record's share of the state's equations, and then its own. `point` is laid out alike."""
    template, coding, sizes, tail, follows_fit = shared
    record, leverage = jax.tree.map(lambda leaf: leaf[..., None], (record, leverage))
    vector, log_factors, unknowns = jnp.split(point, np.cumsum([len(coding.is_log), len(sizes)]))

    def model_readings(vector: Array, unknowns: Array) -> Array:
        return readings(unpack(template, vector, coding), record, unknowns[:, None])

    fitted, pull_back = jax.vjp(model_readings, vector, unknowns)
    magnitudes = jnp.where(follows_fit, fitted, record.observed)
    size = record.error_sizes(jnp.exp(log_factors)[:, None] * sizes, magnitudes)
    precision = record.precision * jax.lax.stop_gradient(size) / size
    misfits = jnp.where(precision > 0, record.observed - record.bias - fitted, 0.0) * precision
    in_vector, in_unknowns = pull_back(-robust_weights(misfits, tail) * misfits * precision)
    in_factors = scale_equations(record, misfits, leverage, tail)[0]
    return jnp.concatenate([record.weight * in_vector, in_factors, in_unknowns])


def _eliminate_chunk(shared: PyTree, chunk: PyTree, real: Array) -> tuple[Array, Array]:
    """The Schur complement, and for each record the map that moves its equations to the state's."""
    (*fixed, state), count = shared, len(shared[-1])

    def eliminated(record: Records, leverage: Array, unknowns: Array) -> tuple[Array, Array]:
        point = jnp.concatenate([state, unknowns])
        jacobian = jax.jacfwd(_record_equations, 3)(fixed, record, leverage, point)
        # An unknown that is at its floor, or that nothing constrains, stays where it is.
        own, eye = jacobian[count:, count:], jnp.eye(len(unknowns), dtype=state.dtype)
        moves = (jnp.diag(own) != 0) & ~((np.arange(len(eye)) == USTAR) & at_floor(unknowns))
        own = jnp.where(jnp.outer(moves, moves), own, eye)
        transfer = jnp.linalg.solve(own.T, (jacobian[:count, count:] * moves).T).T
        return jacobian[:count, :count] - transfer @ jacobian[count:, :count], transfer

    counts = real & (chunk[0].weight > 0)
    matrices, transfers = jax.vmap(eliminated, -1, -1)(*chunk)
    return jnp.where(counts, matrices, 0.0).sum(axis=-1), jnp.where(counts, transfers, 0.0)


def _linearised_tower(
    given: Problem, change: Problem, found: Minimum, number: int
) -> tuple[Array, Array]:
    """The slope of one tower's equations in its state, and their change along `change`."""
    tower, each = found.problem.towers[number], found.point.records[number]
    follows_fit = any(tower.estimated) or not tower.is_plain
    settings = given.search.coding.taking(tower.index), tower.sizes, given.final_tail, follows_fit
    state = jnp.concatenate([found.point.vector[tower.index], 0 * tower.sizes[:, 0]])
    shared = jax.tree.map(jnp.asarray, (tower.model, *settings, state))
    matrix, transfer = map_chunks(
        _eliminate_chunk, shared, (tower.records, each.leverage, each.unknowns)
    )

    def equations(given: Problem) -> Array:
        own, fixed = given.towers[number], ("precision", "bias")
        records = dataclasses.replace(own.records, **{k: getattr(tower.records, k) for k in fixed})

        def of_record(record: Records, leverage: Array, unknowns: Array) -> Array:
            point = jnp.concatenate([state, unknowns])
            return _record_equations((own.model, *settings), record, leverage, point)

        return jax.vmap(of_record, -1, -1)(records, each.leverage, each.unknowns)

    shares, own = jnp.split(jax.jvp(equations, (given,), (change,))[1], [len(state)])
    return matrix, shares.sum(axis=1) - jnp.einsum("sur,ur->s", transfer, own)


@jax.custom_jvp
def implicit_vector(given: Problem, found: Minimum) -> Array:
    """The vector that was found, differentiable in all that the problem was given."""
    return found.point.vector


@implicit_vector.defjvp
def _implicit_jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
    (given, found), change = primals, tangents[0]
    at, search = found.point.vector, found.problem.search
    count, factors = len(at), sum(len(tower.sizes) for tower in given.towers)
    # The small ridge keeps an entry with no information in place.
    prior = jax.jacfwd(lambda vector: search.prior(vector)[1])(at)
    matrix, first = jnp.pad(prior + 1e-6 * jnp.eye(count, dtype=at.dtype), (0, factors)), count
    pull = jax.jvp(lambda given: given.search.prior(at)[1], (given,), (change,))[1]
    push, moves = jnp.pad(pull, (0, factors)), [search.inside(at)]
    for number, (tower, each) in enumerate(
        zip(found.problem.towers, found.point.records, strict=True)
    ):
        index = np.hstack([tower.index, np.arange(first, first := first + len(tower.sizes))])
        slope, own = _linearised_tower(given, change, found, number)
        matrix, push = matrix.at[np.ix_(index, index)].add(slope), push.at[index].add(own)
        above_floor = tower.sizes[:, 0] > 1.001 * least_sizes(tower)
        moves.append(has_enough_residuals(tower, each.leverage) & above_floor)

    # An entry that is held, or pressed to a bound, follows that value.
    pinned = jnp.where(at <= search.lower, change.search.lower, change.search.upper)
    pinned = jnp.pad(jnp.where(found.held > 0, change.start, pinned), (0, factors))
    is_solved = jnp.concatenate(moves)
    matrix = jnp.where(is_solved[:, None], matrix, jnp.eye(len(matrix), dtype=at.dtype))
    step = jnp.linalg.solve(matrix, jnp.where(is_solved, -push, pinned))
    return implicit_vector(given, found), step[:count]

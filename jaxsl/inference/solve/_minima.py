"""Each record's least cost, as a continuous function of the model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsl.inference.model._model import Model
from jaxsl.inference.model._readings import residuals
from jaxsl.inference.model._records import Records
from jaxsl.inference.model._student import record_costs
from jaxsl.inference.solve._starts import FURTHER_STARTS, MAIN_STARTS, Start
from jaxsl.inference.solve._unknowns import implicit_unknowns, reweighted_costs, solve_records

_MAX_STEPS, _FIXED_STEPS = 100, 6
# Above the cost of a bad fit, a search must gain this share of it to count. Below, less will do.
_BAD_FIT, _FAR_LOWER = 20.0, 0.3
# The anchor holds what the other starts found, and a sampler pays for each start at every step.
_STARTS = np.array([*MAIN_STARTS, *FURTHER_STARTS[:2]])


def _lowest_minima(model: Model, records: Records, guess: Array, tail: Array) -> Array:
    """The unknowns at the lowest minimum that any of several starts reaches."""

    def attempt(best: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        start = Start(*row)
        found = solve_records(
            model, records, start.unknowns(guess), tail, start.softness, _MAX_STEPS
        )
        cost = record_costs(found.misfits, tail)
        better = ~(cost >= best[1]) & jnp.isfinite(cost)
        return (jnp.where(better, found.unknowns, best[0]), jnp.where(better, cost, best[1])), None

    best = guess, jnp.full_like(guess[0], jnp.inf)
    return jax.lax.scan(attempt, best, jnp.asarray(_STARTS, guess.dtype))[0][0]


def steady_costs(model: Model, records: Records, guess: Array, anchor: Array, tail: Array) -> Array:
    """Each record's cost a few steps from its anchor, unless a search finds a far lower one.

    A record that fits badly has a minimum for each set of sensors that can be written off, and the
    one that a search finds flickers as the model changes. Fixed steps are continuous, but fall
    short when the model is far from the anchor's. So the search takes over as it gains.
    """
    solved = _lowest_minima(*jax.lax.stop_gradient((model, records, guess, tail)))
    lowest = least_costs(model, records, tail, solved)

    def share_of_lowest(near: Array, lowest: Array) -> Array:
        clear_gain = _FAR_LOWER * lowest**2 / (lowest + _BAD_FIT) + 1e-12
        x = jnp.clip(jnp.nan_to_num((near - lowest) / clear_gain, nan=2.0) - 1, 0, 1)
        return x**2 * (3 - 2 * x)

    # Steps that go astray would spoil the gradient even with no share, so they start elsewhere.
    trial = reweighted_costs(*jax.lax.stop_gradient((model, records, anchor, tail)), _FIXED_STEPS)
    astray = share_of_lowest(trial, jax.lax.stop_gradient(lowest)) == 1
    near = reweighted_costs(model, records, jnp.where(astray, solved, anchor), tail, _FIXED_STEPS)
    near = jnp.where(astray, lowest, near)
    return near + share_of_lowest(near, lowest) * (lowest - near)


@jax.custom_jvp
def least_costs(model: Model, records: Records, tail: Array, solved: Array) -> Array:
    """Each record's cost at its minimum, `solved`, with the derivatives of that minimum."""
    return record_costs(residuals(model, records, solved), tail)


@least_costs.defjvp
def _least_costs_jvp(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[Array, Array]:
    # The unknowns' movement drops out of the first derivative, but not out of the second.
    unknowns = implicit_unknowns(*primals)

    def costs(model: Model, records: Records, tail: Array) -> Array:
        return record_costs(residuals(model, records, unknowns), tail)

    return jax.jvp(costs, primals[:3], tangents[:3])

"""The compiled parts of training. Each maps over the members of an ensemble."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxsl.closures.learned._closure import with_weights
from jaxsl.inference.learn._tables import departure, tabulated
from jaxsl.inference.model._model import BUOYANCY, Model
from jaxsl.inference.model._records import Records
from jaxsl.inference.model._vector import Search, prior_cost, unpack
from jaxsl.inference.solve._minima import least_costs
from jaxsl.inference.solve._unknowns import Solved, solve_records, summary

_LINE_SEARCH_STEPS = 30


class Variables(NamedTuple):
    """What the optimiser moves."""

    weights: list[Any]
    shift: Any  # It moves the site's and the closure's constants along `Setup.basis`.


class Setup(NamedTuple):
    """What all members and all steps share."""

    model: Model
    search: Search
    origin: Any
    basis: Any  # Along these directions a record's mean cost has about unit curvature.
    tail: Any
    pull: Any
    count: Any  # The priors are spread over so many training records.

    def vector(self, shift: Any, xp: Any = jnp) -> Any:
        return xp.clip(self.origin + self.basis @ shift, self.search.lower, self.search.upper)

    def model_at(self, variables: Variables) -> Model:
        model = unpack(self.model, self.vector(variables.shift), self.search.is_log)
        return dataclasses.replace(model, closure=with_weights(model.closure, variables.weights))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def prepare(setup: Setup, variables: Variables, records: Records) -> tuple[Model, Records]:
    """Run the networks for a batch."""
    return tabulated(setup.model_at(variables), records)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None, None, None))
def solve(
    ready: tuple[Model, Records], start: Array, tail: Array, softness: Array, steps: Array
) -> Solved:
    """Solve the records of a prepared batch."""
    return summary(solve_records(*ready, start, tail, softness, steps), tail)


def _objective(
    setup: Setup, variables: Variables, records: Records, unknowns: Array
) -> tuple[Array, Array]:
    """With the priors, and without."""
    model, share = setup.model_at(variables), records.weight / records.weight.sum()
    cost = share @ least_costs(model, records, setup.tail, unknowns)
    prior = prior_cost(setup.vector(variables.shift), setup.search)[0]
    prior += setup.pull * share @ departure(model.closure, records.features)
    return cost + prior / setup.count, cost


@functools.partial(jax.jit, static_argnums=0)
def update(
    optimizer: optax.GradientTransformation, setup: Setup, *each: Any
) -> tuple[Variables, optax.OptState, Array]:
    """One step for each member's variables, optimiser state, records and their solution."""

    def step(variables: Variables, state: Any, records: Records, solved: Solved) -> Any:
        # A record beyond the end of a form sits out at neutral, where every form exists.
        usable = jnp.isfinite(solved.cost)
        unknowns = solved.unknowns.at[BUOYANCY].multiply(usable)
        records = dataclasses.replace(records, weight=records.weight * usable)

        def value_at(trial: Variables) -> Array:
            ready = tabulated(setup.model_at(jax.lax.stop_gradient(trial)), records)
            found = solve_records(*ready, unknowns, setup.tail, 1.0, _LINE_SEARCH_STEPS)
            return _objective(setup, trial, records, found.unknowns)[0]

        (value, cost), slope = jax.value_and_grad(_objective, 1, has_aux=True)(
            setup, variables, records, unknowns
        )
        change, state = optax.with_extra_args_support(optimizer).update(
            slope, state, variables, value=value, grad=slope, value_fn=value_at
        )
        return optax.apply_updates(variables, change), state, cost

    return jax.vmap(step)(*each)

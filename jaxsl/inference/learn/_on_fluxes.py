"""Training on flux error: the constants first, then the networks by minibatches."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxsl._core.arrays import cast_floats
from jaxsl._core.errors import InputError
from jaxsl.closures.learned._closure import members
from jaxsl.inference._options import Progress
from jaxsl.inference.learn._bulk_records import BulkRecords, in_chunks
from jaxsl.inference.learn._days import Split, minibatch
from jaxsl.inference.learn._on_profiles import Variables
from jaxsl.inference.learn._options import Training
from jaxsl.inference.learn._scheme import FluxNetwork, Model, Scheme, errors_and_fluxes
from jaxsl.inference.learn._scheme_constants import (
    Limits,
    fit_constants,
    limits_of,
    mean_squares,
    shifted,
)
from jaxsl.inference.learn._trainer import ADAM, TrainingState
from jaxsl.observations._profiles import FLUXES


class Shared(NamedTuple):
    """What all members and all steps share."""

    model: Model
    limits: Limits
    prior_share: Any  # One over the number of training records.
    pull: Any


def _model_at(shared: Shared, variables: Variables, xp: Any = jnp) -> Model:
    model, (lower, upper, _) = shared.model, shared.limits
    if isinstance(model, Scheme):
        model = shifted(model, xp.clip(variables.shift, lower, upper), xp)
    # The closure's weights come first, so those that train are always the last.
    count = len(variables.weights)
    return eqx.tree_at(lambda tree: tree._weights()[-count:], model, variables.weights)


class Batch(NamedTuple):
    """Some records, what each counts for, and the mean square error of each flux."""

    records: BulkRecords
    weight: Any
    squares: Any


def _objective(variables: Variables, shared: Shared, batch: Batch) -> tuple[Array, Any]:
    model, share = _model_at(shared, variables), batch.weight / batch.weight.sum()
    errors, fluxes = errors_and_fluxes(model, batch.records)
    prior = 0.5 * jnp.sum((variables.shift / shared.limits.spread) ** 2)
    prior += shared.pull * share @ model._departure(batch.records)
    cost = 0.5 * jnp.sum(share @ errors**2 / batch.squares)
    return cost + shared.prior_share * prior, (errors, fluxes)


# Compiling a solver takes longer than training does, so this one program serves the checks too.
_evaluate = jax.jit(jax.value_and_grad(_objective, has_aux=True))


@functools.partial(jax.jit, static_argnums=0)
def _update(
    optimizer: optax.GradientTransformation,
    shared: Shared,
    batch: Batch,
    value: Array,
    slope: Variables,
    carry: tuple[Variables, Any, Variables],
) -> tuple[Variables, Any, Variables]:
    """The variables, the optimiser's state and the sum of the variables, one step later."""
    variables, state, total = carry
    slope = slope._replace(shift=slope.shift * shared.limits.free)
    change, state = optax.with_extra_args_support(optimizer).update(
        slope,
        state,
        variables,
        value=value,
        grad=slope,
        value_fn=lambda trial: _objective(trial, shared, batch)[0],
    )
    variables = optax.apply_updates(variables, change)
    return variables, state, jax.tree.map(jnp.add, total, variables)


def _member(tree: Any, number: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[number], tree)


@dataclasses.dataclass(frozen=True)
class _Run:
    """One training run. The first axis of its state counts members."""

    shared: Shared
    records: BulkRecords
    split: Split
    training: Training
    seed: int

    @property
    def optimizer(self) -> optax.GradientTransformation:
        return ADAM if self.training.optimizer is None else self.training.optimizer

    @property
    def width(self) -> int:
        return min(self.training.batch_size, max(128, len(self.records.wind)))

    def errors_and_fluxes(self, variables: Variables) -> tuple[np.ndarray, np.ndarray]:
        """Those of all records, under one member's variables."""
        ones, variables = (np.ones(self.width), np.ones(len(FLUXES))), jax.device_put(variables)
        return in_chunks(
            lambda chunk: _evaluate(variables, self.shared, Batch(chunk, *ones))[0][1],
            self.records,
            self.width,
        )

    def judged(self, variables: Variables) -> tuple[np.ndarray, np.ndarray]:
        """By member: the training errors' mean squares, and the training and watched costs.

        A cost is minus a record's Gaussian log-likelihood at the best error sizes, less constants.
        """
        measured, squares, costs = np.isfinite(self.records.fluxes), [], []
        for number, weights in enumerate(zip(self.split.weight, self.split.watched, strict=True)):
            errors = self.errors_and_fluxes(_member(variables, number))[0]
            found = [mean_squares(errors, measured, weight) for weight in weights]
            squares.append(found[0][0])
            costs.append([0.5 * share @ np.log(own) for own, share in found])
        return np.array(squares), np.transpose(costs)

    def stepped(self, state: TrainingState, squares: np.ndarray, steps: range) -> Any:
        """The variables and the optimiser's state after these steps, and the variables' mean."""
        batches = [minibatch(self.split.weight, self.width, self.seed, step) for step in steps]
        ends = []
        for number, weight in enumerate(self.split.weight):
            variables, optimizer_state = _member(state[:2], number)
            carry = variables, optimizer_state, jax.tree.map(np.zeros_like, variables)
            for index in (batch[number] for batch in batches):
                counts = weight[index] * (index >= 0)
                batch = Batch(self.records.taking(index), counts, squares[number])
                (value, _), slope = _evaluate(carry[0], self.shared, batch)
                carry = _update(self.optimizer, self.shared, batch, value, slope, carry)
            ends.append(jax.device_get(carry))
        variables, optimizer_state, total = jax.tree.map(lambda *own: np.stack(own), *ends)
        return variables, optimizer_state, jax.tree.map(lambda leaf: leaf / len(steps), total)

    def from_start(self, variables: Variables, progress: Progress | None) -> TrainingState:
        """Train to the last step, or until patience runs out."""
        training, (squares, costs) = self.training, self.judged(variables)
        optimizer_state = jax.device_get(jax.jit(jax.vmap(self.optimizer.init))(variables))
        log = np.array([[0 * costs[0], *costs]])
        state = TrainingState(variables, optimizer_state, np.empty(0), variables, log)
        while state.step < training.steps:
            if training.patience is not None and state.has_settled(training.patience):
                break
            steps = range(state.step, min(state.step + training.check_every, training.steps))
            variables, optimizer_state, mean = self.stepped(state, squares, steps)
            squares, costs = self.judged(mean)
            state = state._replace(variables=variables, optimizer_state=optimizer_state)
            state = state.checked(steps.stop, mean, *costs)
            if progress is not None:
                held_out = f", held out {costs[1].mean():.4f}" * bool(self.split.held_out.any())
                done = f"step {state.step} of {training.steps}"
                progress(f"training: {done}, cost {costs[0].mean():.4f}{held_out}")
        return state


def check_training(model: Model, training: Training) -> None:
    """Refuse the options that training on fluxes cannot follow."""
    if not isinstance(training, Training):
        raise TypeError("training takes a jaxsl.neural.Training")
    if training.checkpoint is not None:
        raise InputError("training on fluxes is short, and keeps no checkpoint; leave that out")
    network = model.roughness.network if isinstance(model, Scheme) else model._network
    is_ensemble = network is not None and network.readout.ndim > 2
    is_ensemble |= isinstance(model, Scheme) and len(members(model.closure)) > 1
    if training.members > 1 and is_ensemble:
        raise InputError("the model is an ensemble already; train it further with members=1")


def _start(
    model: Model, records: BulkRecords, split: Split, free: Sequence[str]
) -> tuple[Model, Limits, np.ndarray]:
    """The model to train, the room that its constants have, and each member's best constants."""
    if isinstance(model, FluxNetwork):
        seen = records.taking(split.weight.any(axis=0))
        model = model if model._is_trained else model._sized_for(seen)
        return model, Limits(*np.empty((3, 0))), np.empty((len(split.weight), 0))
    limits = limits_of(model, records, free)
    shifts = np.array([fit_constants(model, records, own, limits).shift for own in split.weight])
    if model.roughness.network is None:
        return model, limits, shifts
    # The lengths stay those of the site as a whole, so that another site's can replace them.
    lengths = shifts.mean(axis=0) * (np.arange(shifts.shape[1]) >= shifts.shape[1] - 2)
    for room in (limits.lower, limits.upper, shifts.T):
        room[-2:] = 0
    return shifted(model, lengths, np), limits, shifts


def train_networks(
    model: Model,
    records: BulkRecords,
    split: Split,
    free: Sequence[str],
    trains_closure: bool,
    training: Training,
    seed: int,
    progress: Progress | None,
) -> tuple[Model, np.ndarray, TrainingState]:
    """The model at its best check, its fluxes, and the run. It needs float64 enabled."""
    model, limits, shifts = _start(model, records, split, free)
    share = 1 / split.weight.sum(axis=1).mean()
    model = cast_floats(jax.device_get(model), np.float64)
    shared = Shared(model, limits, share, np.float64(training.pull))
    random, given = np.random.default_rng(seed), model._weights(trains_closure)
    # A network that has not moved yet has a readout of zeros, and only then do members scatter.
    scatter = 0.5 * (np.arange(len(shifts)) > 0) * (not np.any(given[-1]))
    weights = [
        np.stack([array + own * np.std(array) * random.normal(size=array.shape) for own in scatter])
        for array in given
    ]
    run = _Run(jax.device_put(shared), records, split, training, seed)
    state = run.from_start(Variables(weights, shifts), progress)
    weights = state.best.weights if len(shifts) > 1 else _member(state.best.weights, 0)
    best = Variables(weights, state.best.shift.mean(axis=0))
    return _model_at(shared, best, np), run.errors_and_fluxes(best)[1], state

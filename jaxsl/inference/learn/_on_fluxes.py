"""Training on flux error: the constants first, then the networks by minibatches."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import Numbers, Values, cast_floats
from jaxsl._core.errors import InputError
from jaxsl.closures.learned._closure import members
from jaxsl.inference._options import Progress
from jaxsl.inference.learn._bulk_records import BulkRecords, in_chunks
from jaxsl.inference.learn._days import Split
from jaxsl.inference.learn._options import Training
from jaxsl.inference.learn._scheme import FluxNetwork, Model, Scheme, errors_and_fluxes
from jaxsl.inference.learn._scheme_constants import (
    Limits,
    fit_constants,
    limits_of,
    mean_squares,
    shifted,
)
from jaxsl.inference.learn._trainer import Task, TrainingState, Variables, train_members
from jaxsl.observations._profiles import FLUXES


class Shared(NamedTuple):
    """What all members and all steps share."""

    model: Model
    limits: Limits
    prior_share: Values  # One over the number of training records.
    pull: Values


def _model_at(shared: Shared, variables: Variables, xp: ModuleType = jnp) -> Model:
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
    squares: Numbers


def _objective(variables: Variables, shared: Shared, batch: Batch) -> tuple[Array, Any]:
    model, share = _model_at(shared, variables), batch.weight / batch.weight.sum()
    errors, fluxes = errors_and_fluxes(model, batch.records)
    prior = 0.5 * jnp.sum((variables.shift / shared.limits.spread) ** 2)
    prior += shared.pull * share @ model._departure(batch.records)
    cost = 0.5 * jnp.sum(share @ errors**2 / batch.squares)
    return cost + shared.prior_share * prior, (errors, fluxes)


# Compiling a solver takes longer than training does, so this one program serves the checks too.
_evaluate = jax.jit(jax.value_and_grad(_objective, has_aux=True))


def _member(tree: PyTree, number: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[number], tree)


@dataclasses.dataclass
class _OnFluxes(Task):
    """Its memory holds each flux's mean square error on the training records."""

    records: BulkRecords
    first: Variables

    @staticmethod
    def objective(shared: Shared, variables: Variables, batch: Batch) -> Array:
        return _objective(variables, shared, batch)[0]

    def start(self) -> tuple[Variables, np.ndarray]:
        return self.first, np.ones((len(self.split.weight), len(FLUXES)))

    def errors_and_fluxes(self, variables: Variables) -> tuple[np.ndarray, np.ndarray]:
        """Those of all records, under one member's variables."""
        ones, variables = (np.ones(self.width), np.ones(len(FLUXES))), jax.device_get(variables)
        return in_chunks(
            lambda chunk: _evaluate(variables, self.shared, Batch(chunk, *ones))[0][1],
            self.records,
            self.width,
        )

    def costs(self, variables: Variables, memory: np.ndarray, running: Any) -> tuple[Any, Any]:
        """Minus a record's Gaussian log-likelihood at the best error sizes, less constants."""
        measured, costs = np.isfinite(self.records.fluxes), []
        for number, weights in enumerate(zip(self.split.weight, self.split.watched, strict=True)):
            errors = self.errors_and_fluxes(_member(variables, number))[0]
            found = [mean_squares(errors, measured, weight) for weight in weights]
            memory[number] = found[0][0]
            costs.append([0.5 * share @ np.log(own) for own, share in found])
        return tuple(np.transpose(costs))

    def slopes(
        self, variables: Variables, memory: np.ndarray, index: np.ndarray
    ) -> tuple[Any, ...]:
        found, free = [], np.less(*jax.device_get(self.shared.limits[:2]))
        for number, (own, weight) in enumerate(zip(index, self.split.weight, strict=True)):
            batch = Batch(self.records.taking(own), weight[own] * (own >= 0), memory[number])
            (value, _), slope = _evaluate(_member(variables, number), self.shared, batch)
            found.append(
                (batch, value, slope._replace(shift=np.asarray(slope.shift) * free), value)
            )
        return jax.tree.map(lambda *own: np.stack(own), *found)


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
    width, first = min(training.batch_size, max(128, len(records.wind))), Variables(weights, shifts)
    run = _OnFluxes(training, split, seed, width, jax.device_put(shared), records, first)
    state = train_members(run, progress)
    weights = state.best.weights if len(shifts) > 1 else _member(state.best.weights, 0)
    best = Variables(weights, state.best.shift.mean(axis=0))
    return _model_at(shared, best, np), run.errors_and_fluxes(best)[1], state

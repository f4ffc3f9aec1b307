"""Training on the cost of profiles. The compiled parts map over the members of an ensemble."""

import dataclasses
import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import Numbers, Values, cast_floats
from jaxsl.closures._closure import Closure
from jaxsl.closures.learned._closure import is_trained, weights_of, with_weights
from jaxsl.inference.learn._checkpoints import format_of
from jaxsl.inference.learn._days import Split, in_batches, shuffled
from jaxsl.inference.learn._identity import run_identity
from jaxsl.inference.learn._options import Training
from jaxsl.inference.learn._tables import departure, tabulated
from jaxsl.inference.learn._trainer import Task, TrainingState, Variables
from jaxsl.inference.model._model import Model, anonymous, unpack
from jaxsl.inference.model._record import BUOYANCY
from jaxsl.inference.model._records import Records
from jaxsl.inference.model._vector import Search
from jaxsl.inference.solve._descent import LOOSE, minimise
from jaxsl.inference.solve._minima import least_costs
from jaxsl.inference.solve._problem import Point, Problem
from jaxsl.inference.solve._starts import FURTHER_STARTS, MAIN_STARTS, cheaper
from jaxsl.inference.solve._unknowns import Solved, solve_records, summary

# Records start from their last solution, so a few steps keep up with the weights.
_TRAINING_STEPS, _CHECK_STEPS, _FINAL_STEPS = 20, 30, 100
_LINE_SEARCH_STEPS = 30


class Setup(NamedTuple):
    """What all members and all steps share."""

    model: Model
    search: Search
    origin: Numbers
    basis: Numbers  # Along these directions a record's mean cost has about unit curvature.
    tail: Any
    pull: Values
    count: Any  # The priors are spread over so many training records.

    def vector(self, shift: Numbers, xp: ModuleType = jnp) -> Any:
        return xp.clip(self.origin + self.basis @ shift, self.search.lower, self.search.upper)

    def model_at(self, variables: Variables) -> Model:
        model = unpack(self.model, self.vector(variables.shift), self.search.coding)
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
    prior = setup.search.prior(setup.vector(variables.shift))[0]
    prior += setup.pull * share @ departure(model.closure, records.features)
    return cost + prior / setup.count, cost


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _slopes(
    setup: Setup, variables: Variables, records: Records, solved: Solved
) -> tuple[Any, ...]:
    # A record beyond the end of a form sits out at neutral, where every form exists.
    usable = jnp.isfinite(solved.cost)
    unknowns = solved.unknowns.at[BUOYANCY].multiply(usable)
    batch = dataclasses.replace(records, weight=records.weight * usable), unknowns
    (value, cost), slope = jax.value_and_grad(_objective, 1, has_aux=True)(setup, variables, *batch)
    return batch, value, slope, cost


def _basis(point: Point, free: np.ndarray, count: int) -> np.ndarray:
    """Directions in which the constants suit the same learning rate as the weights."""
    matrix = point.curvature[np.ix_(free, free)] / count + np.eye(free.sum())
    basis = np.zeros_like(point.curvature)
    basis[np.ix_(free, free)] = np.linalg.inv(np.linalg.cholesky(matrix)).T
    return basis


class OnProfiles(Task):
    """Trains a closure's networks from the minimum of a problem."""

    def __init__(
        self,
        closure: Closure,
        problem: Problem,
        point: Point,
        training: Training,
        split: Split,
        seed: int,
    ) -> None:
        self.problem, self.point, self.tower, count = (
            problem,
            point,
            problem.towers[0],
            problem.count,
        )
        width = min(training.batch_size, max(128, 2 ** (count - 1).bit_length()))
        closure = cast_floats(jax.device_get(anonymous(closure)), np.float64)
        setup = Setup(
            dataclasses.replace(self.tower.model, closure=closure),
            problem.search,
            point.vector,
            _basis(point, problem.search.free, count),
            *map(np.float64, (problem.tail, training.pull, split.weight.sum(axis=1).mean())),
        )
        super().__init__(training, split, seed, width, setup)

    @staticmethod
    def objective(shared: Setup, variables: Variables, batch: PyTree) -> Array:
        records, unknowns = batch
        ready = tabulated(shared.model_at(jax.lax.stop_gradient(variables)), records)
        found = solve_records(*ready, unknowns, shared.tail, 1.0, _LINE_SEARCH_STEPS)
        return _objective(shared, variables, records, found.unknowns)[0]

    def _batch(self, index: np.ndarray, weight: np.ndarray) -> Records:
        records = jax.tree.map(
            lambda leaf: np.moveaxis(leaf[..., index], -2, 0), self.tower.records
        )
        weight = np.take_along_axis(weight, index, axis=1) * (index >= 0)
        return dataclasses.replace(records, weight=weight)

    def _solve(
        self, ready: Any, start: np.ndarray, index: np.ndarray, steps: int, softness: Values = 1.0
    ) -> Solved:
        """Solve a batch from `start`, (members, unknowns, all records), and update that."""
        own = np.take_along_axis(start, index[:, None], axis=2)
        numbers = self.shared.tail, np.float64(softness), np.int32(steps)
        found = jax.device_get(solve(ready, own, *numbers))
        member, place = np.nonzero((index >= 0) & np.isfinite(found.cost))
        start[member, :, index[member, place]] = found.unknowns[member, :, place]
        return found

    def _mean_cost(self, variables: Variables, start: np.ndarray, weight: np.ndarray) -> np.ndarray:
        total = np.zeros(len(weight))
        for index in in_batches(weight, self.width):
            records = self._batch(index, weight)
            ready = prepare(self.shared, variables, records)
            cost = self._solve(ready, start, index, _CHECK_STEPS).cost
            total += (records.weight * np.where(index >= 0, cost, 0.0)).sum(axis=1)
        return total / weight.sum(axis=1)

    def start(self) -> tuple[Variables, np.ndarray]:
        closure, random = self.shared.model.closure, np.random.default_rng(self.seed)
        starts, unknowns = [], []
        for member, weight in enumerate(self.split.weight):
            # The held-out days must not have set the constants that the network is to beat.
            own = minimise(
                self.problem.reweighted(weight), self.point, LOOSE, "fitting training days"
            )
            shift = np.linalg.lstsq(self.shared.basis, own.vector - self.shared.origin)[0]
            scatter = 0.5 * (member > 0 and not is_trained(closure))
            weights = [
                array + scatter * np.std(array) * random.standard_normal(array.shape)
                for array in weights_of(closure)
            ]
            starts.append(Variables(weights, shift))
            unknowns.append(own.unknowns[0])
        self.problem.tell("compiling the network")
        return jax.tree.map(lambda *own: np.stack(own), *starts), np.stack(unknowns)

    def slopes(
        self, variables: Variables, memory: np.ndarray, index: np.ndarray
    ) -> tuple[Any, ...]:
        records = self._batch(index, self.split.weight)
        solved = self._solve(
            prepare(self.shared, variables, records), memory, index, _TRAINING_STEPS
        )
        return _slopes(self.shared, variables, records, solved)

    def costs(self, variables: Variables, memory: np.ndarray, running: Any) -> tuple[Any, Any]:
        if running is None:
            running = self._mean_cost(variables, memory, self.split.weight)
        return running, self._mean_cost(variables, memory, self.split.watched)

    def gain_of_features(self, state: TrainingState) -> float:
        """How much more a validation record costs with the features of another."""
        own, costs = self.tower, []
        for features in (shuffled(own.records.features.T, self.seed).T, own.records.features):
            self.tower = own.with_records(features=features)
            costs.append(self._mean_cost(state.best, state.memory.copy(), self.split.watched))
        return float(np.mean(costs[0] - costs[1]))

    def identity(self) -> list[Any]:
        how = (
            self.seed,
            self.width,
            self.training.check_every,
            self.training.pull,
            self.problem.final_tail,
        )
        run = self.problem, self.shared.model.closure, self.point.vector, self.split, how
        return run_identity(*run, format_of(self.training.checkpoint))

    def outcome(self, state: TrainingState) -> tuple[Problem, Point]:
        """The problem with the trained closure, and all its records solved."""
        members, count = self.split.weight.shape
        weights = state.best.weights if members > 1 else [own[0] for own in state.best.weights]
        shift = state.best.shift.mean(axis=0)
        model = self.shared.model
        model = dataclasses.replace(model, closure=with_weights(model.closure, weights))
        setup = self.shared._replace(model=model)
        # As many copies as members share out the records, which reuses the compiled solver.
        copies = jax.tree.map(lambda leaf: np.stack([leaf] * members), Variables(weights, shift))
        # These are the starts of `restart_records`, so presets have no edge in a comparison.
        starts = [(state.memory, 1.0)] + [
            (np.stack([start.unknowns(self.tower.guess)] * members), start.softness)
            for start in (*MAIN_STARTS, *FURTHER_STARTS)
        ]
        parts, ones = [], np.ones((members, count))
        for index in in_batches(ones[:1], members * self.width).reshape(-1, members, self.width):
            ready = prepare(setup, copies, self._batch(index, ones))
            tries = [
                self._solve(ready, start.copy(), index, _FINAL_STEPS, softness)
                for start, softness in starts
            ]
            flat = jax.tree.map(lambda leaf: np.concatenate(leaf, axis=-1), tries)
            parts.append(functools.reduce(cheaper, flat))
        found = jax.tree.map(lambda *each: np.concatenate(each, axis=-1)[..., :count], *parts)

        problem = self.problem.replace(towers=(dataclasses.replace(self.tower, model=model),))
        records = (self.point.records[0]._replace(**found._asdict()),)
        vector, cost = setup.vector(shift, np), float(found.cost.sum())
        return problem, self.point._replace(vector=vector, cost=cost, records=records)

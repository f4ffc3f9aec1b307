"""The host's side of training: minibatches, checks, early stopping and checkpoints."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxsl._core.arrays import cast_floats
from jaxsl.closures._closure import Closure
from jaxsl.closures.learned._closure import is_trained, learned_sides, weights_of, with_weights
from jaxsl.inference.learn._checkpoints import FIRST_FORMAT, Checkpoint, format_of
from jaxsl.inference.learn._days import Split, in_batches, minibatch
from jaxsl.inference.learn._on_profiles import Setup, Variables, prepare, solve, update
from jaxsl.inference.learn._options import Training
from jaxsl.inference.model._model import USTAR, anonymous
from jaxsl.inference.model._records import Records
from jaxsl.inference.solve._descent import LOOSE, minimise
from jaxsl.inference.solve._problem import Point, Problem
from jaxsl.inference.solve._starts import FURTHER_STARTS, MAIN_STARTS, cheaper
from jaxsl.inference.solve._unknowns import Solved

ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.01, b1=0.95))
_GAIN = 1e-3
# Records start from their last solution, so a few steps keep up with the weights.
_TRAINING_STEPS, _CHECK_STEPS, _FINAL_STEPS = 20, 30, 100


class TrainingState(NamedTuple):
    """All that a checkpoint holds. But for `log`, each array's first axis counts members."""

    variables: Variables
    optimizer_state: Any
    unknowns: np.ndarray
    best: Variables
    log: np.ndarray  # The step, training cost and watched cost, as (checks, 3, members).

    @property
    def step(self) -> int:
        return int(self.log[-1, 0, 0])

    @property
    def best_check(self) -> np.ndarray:
        return np.nan_to_num(self.log[:, 2], nan=np.inf).argmin(axis=0)

    def checked(self, step: int, mean: Variables, cost: Any, watched: Any) -> "TrainingState":
        """The state with one more check in its log, of the variables `mean`."""
        better = watched < np.fmin.reduce(self.log[:, 2])
        best = jax.tree.map(lambda new, old: np.where(better, new.T, old.T).T, mean, self.best)
        row = [np.full_like(cost, step), cost, watched]
        return self._replace(best=best, log=np.concatenate([self.log, [row]]))

    def is_start_of(self, later: "TrainingState") -> bool:
        """Whether `later` began with this state's costs, and has much the same ustar.

        Another route to the same fit scales both costs by up to 2 %, through the error sizes. Other
        held-out days change their ratio, and other data leave the ustar unrelated.
        """
        if later.log.shape[1:] != self.log.shape[1:] or not len(later.log):
            return False
        ustar = np.nan_to_num([state.unknowns[0, USTAR] for state in (self, later)])
        training, watched = later.log[0, 1:] / self.log[0, 1:]
        same_costs = (abs(training - 1) < 0.05).all() and (abs(watched - training) < 0.02).all()
        return bool(same_costs and np.corrcoef(ustar)[0, 1] > 0.8)

    def has_settled(self, checks: int) -> bool:
        """Whether the last so many checks have brought no member a gain."""
        least = np.fmin.accumulate(self.log[:, 2])
        return len(least) > checks and bool((least[-1 - checks] - least[-1] < _GAIN).all())


def _basis(point: Point, free: np.ndarray, count: int) -> np.ndarray:
    """Directions in which the constants suit the same learning rate as the weights."""
    matrix = point.curvature[np.ix_(free, free)] / count + np.eye(free.sum())
    basis = np.zeros_like(point.curvature)
    basis[np.ix_(free, free)] = np.linalg.inv(np.linalg.cholesky(matrix)).T
    return basis


class Trainer:
    """Trains a closure's networks from the minimum of a problem. Use it with float64 enabled."""

    def __init__(
        self,
        closure: Closure,
        problem: Problem,
        point: Point,
        training: Training,
        split: Split,
        seed: int,
    ) -> None:
        self.problem, self.point, self.training = problem, point, training
        self.split, self.seed = split, seed
        self.optimizer = ADAM if training.optimizer is None else training.optimizer
        self.tower, count = problem.towers[0], problem.count
        self.records = self.tower.records
        self.width = min(training.batch_size, max(128, 2 ** (count - 1).bit_length()))
        closure = cast_floats(jax.device_get(anonymous(closure)), np.float64)
        self.setup = Setup(
            dataclasses.replace(self.tower.model, closure=closure),
            problem.search,
            point.vector,
            _basis(point, problem.search.free, count),
            *map(np.float64, (problem.tail, training.pull, split.weight.sum(axis=1).mean())),
        )

    def _batch(self, index: np.ndarray, weight: np.ndarray) -> Records:
        records = jax.tree.map(lambda leaf: np.moveaxis(leaf[..., index], -2, 0), self.records)
        weight = np.take_along_axis(weight, index, axis=1) * (index >= 0)
        return dataclasses.replace(records, weight=weight)

    def _solve(
        self, ready: Any, start: np.ndarray, index: np.ndarray, steps: int, softness: float = 1.0
    ) -> Solved:
        """Solve a batch from `start`, (members, unknowns, all records), and update that."""
        own = np.take_along_axis(start, index[:, None], axis=2)
        numbers = self.setup.tail, np.float64(softness), np.int32(steps)
        found = jax.device_get(solve(ready, own, *numbers))
        member, place = np.nonzero((index >= 0) & np.isfinite(found.cost))
        start[member, :, index[member, place]] = found.unknowns[member, :, place]
        return found

    def _mean_cost(self, variables: Variables, start: np.ndarray, weight: np.ndarray) -> np.ndarray:
        total = np.zeros(len(weight))
        for index in in_batches(weight, self.width):
            records = self._batch(index, weight)
            ready = prepare(self.setup, variables, records)
            cost = self._solve(ready, start, index, _CHECK_STEPS).cost
            total += (records.weight * np.where(index >= 0, cost, 0.0)).sum(axis=1)
        return total / weight.sum(axis=1)

    def _first_state(self) -> TrainingState:
        closure, random = self.setup.model.closure, np.random.default_rng(self.seed)
        starts, unknowns = [], []
        for member, weight in enumerate(self.split.weight):
            # The held-out days must not have set the constants that the network is to beat.
            own = minimise(
                self.problem.reweighted(weight), self.point, LOOSE, "fitting training days"
            )
            shift = np.linalg.lstsq(self.setup.basis, own.vector - self.setup.origin)[0]
            scatter = 0.5 * (member > 0 and not is_trained(closure))
            weights = [
                array + scatter * np.std(array) * random.standard_normal(array.shape)
                for array in weights_of(closure)
            ]
            starts.append(Variables(weights, shift))
            unknowns.append(own.unknowns[0])
        variables, start = jax.tree.map(lambda *own: np.stack(own), *starts), np.stack(unknowns)
        self.problem.tell("compiling the network")
        costs = [self._mean_cost(variables, start, w) for w in (self.split[0], self.split.watched)]
        optimizer_state = jax.device_get(jax.jit(jax.vmap(self.optimizer.init))(variables))
        return TrainingState(
            variables, optimizer_state, start, variables, np.array([[0 * costs[0], *costs]])
        )

    def _to_next_check(self, state: TrainingState) -> TrainingState:
        variables, optimizer_state, start, best, log = state
        last = min(state.step + self.training.check_every, self.training.steps)
        total: Any = jax.tree.map(np.zeros_like, (variables, log[0, 1]))
        for step in range(state.step, last):
            index = minibatch(self.split.weight, self.width, self.seed, step)
            records = self._batch(index, self.split.weight)
            ready = prepare(self.setup, variables, records)
            solved = self._solve(ready, start, index, _TRAINING_STEPS)
            variables, optimizer_state, cost = jax.device_get(
                update(self.optimizer, self.setup, variables, optimizer_state, records, solved)
            )
            total = jax.tree.map(np.add, total, (variables, cost))
        # The mean of the iterates is rid of most of the minibatches' noise.
        mean, cost = jax.tree.map(lambda leaf: leaf / (last - state.step), total)
        watched = self._mean_cost(mean, start, self.split.watched)
        state = TrainingState(variables, optimizer_state, start, best, log)
        return state.checked(last, mean, cost, watched)

    def _identity(self) -> list[Any]:
        """What a resumed run must share with the one that wrote the checkpoint."""
        records, training, closure = self.records, self.training, self.setup.model.closure
        sides = [(side.features, side.monotone) for side in learned_sides(closure)]
        settings = self.seed, self.width, training.check_every, training.pull, self.problem.tail
        data = records.observed, records.z_wind, records.z_theta, records.features, *self.split
        if format_of(training.checkpoint) == FIRST_FORMAT:
            fitted = self.setup.origin, *self.setup.search, np.log(records.precision.sum(axis=1))
            rounded = [np.round(1.0 * array, 3) + 0.0 for array in (*fitted, *weights_of(closure))]
            return [*data, *rounded, repr((settings, sides))]
        tower, problem = self.tower, self.problem
        places = records.z_q, records.z_flux, records.compass, records.site_index
        sizes = tower.assumed_sizes, tower.estimates_errors
        given = jax.tree.leaves((data, places, sizes, tower.model, problem.search))
        # In float32, the last digits that differ between machines are gone.
        rounded = [np.asarray(array, np.float32) + 0.0 for array in given]
        weights = [np.round(array, 3) + 0.0 for array in weights_of(closure)]
        return [*rounded, *weights, repr((settings, sides, problem.names))]

    def run(self) -> TrainingState:
        """Train to the last step, or until patience runs out."""
        training, state, file = self.training, self._first_state(), None
        if training.checkpoint is not None:
            file = Checkpoint(training.checkpoint, self._identity())
            state = file.resume(state, state.is_start_of)
        while state.step < training.steps:
            if training.patience is not None and state.has_settled(training.patience):
                break
            state = self._to_next_check(state)
            if file is not None:
                file.write(state)
            _, cost, watched = state.log[-1].mean(axis=1)
            self.problem.tell(
                f"training: step {state.step} of {training.steps}, cost {cost:.4f}"
                + f", held out {watched:.4f}" * bool(self.split.held_out.any())
            )
        return state

    def outcome(self, state: TrainingState) -> tuple[Problem, Point]:
        """The problem with the trained closure, and all its records solved."""
        members, count = self.split.weight.shape
        weights = state.best.weights if members > 1 else [own[0] for own in state.best.weights]
        shift = state.best.shift.mean(axis=0)
        model = self.setup.model
        model = dataclasses.replace(model, closure=with_weights(model.closure, weights))
        setup = self.setup._replace(model=model)
        # As many copies as members share out the records, which reuses the compiled solver.
        copies = jax.tree.map(lambda leaf: np.stack([leaf] * members), Variables(weights, shift))
        # These are the starts of `restart_records`, so presets have no edge in a comparison.
        starts = [(state.unknowns, 1.0)] + [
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

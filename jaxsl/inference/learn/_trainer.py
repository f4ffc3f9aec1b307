"""The one loop of training: minibatches, checks, early stopping and checkpoints."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import Numbers
from jaxsl.inference._options import Progress
from jaxsl.inference.learn._checkpoints import Checkpoint
from jaxsl.inference.learn._days import Split, minibatch
from jaxsl.inference.learn._options import Training
from jaxsl.inference.model._record import USTAR

_STEADY_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.01, b1=0.95))
_STEADY_STEPS = 300
_GAIN = 1e-3


def _annealed(updates: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
    """A steady rate keeps throwing phi by several per cent where records are few, so it falls.

    An optax schedule would add a counter to the state, which stored checkpoints do not have.
    """
    change, state = _STEADY_ADAM.update(updates, state, params)
    factor = jnp.minimum(1, _STEADY_STEPS / optax.tree_utils.tree_get(state, "count"))
    return jax.tree.map(lambda leaf: factor.astype(leaf.dtype) * leaf, change), state


ADAM = optax.with_extra_args_support(optax.GradientTransformation(_STEADY_ADAM.init, _annealed))


class Variables(NamedTuple):
    """What the optimiser moves."""

    weights: list[Any]
    shift: Numbers  # It moves the constants that train with them.


class TrainingState(NamedTuple):
    """All that a checkpoint holds. But for `log`, each array's first axis counts members."""

    variables: Variables
    optimizer_state: PyTree
    memory: np.ndarray  # The task keeps this from step to step, and may change it in place.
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
        ustar = np.nan_to_num([state.memory[0, USTAR] for state in (self, later)])
        training, watched = later.log[0, 1:] / self.log[0, 1:]
        same_costs = (abs(training - 1) < 0.05).all() and (abs(watched - training) < 0.02).all()
        return bool(same_costs and np.corrcoef(ustar)[0, 1] > 0.8)

    def has_settled(self, checks: int) -> bool:
        """Whether the last so many checks have brought no member a gain."""
        least = np.fmin.accumulate(self.log[:, 2])
        return len(least) > checks and bool((least[-1 - checks] - least[-1] < _GAIN).all())


@dataclasses.dataclass
class Task:
    """What a kind of training must say. All its arrays count members along their first axis."""

    training: Training
    split: Split
    seed: int
    width: int  # A minibatch has so many records.
    shared: PyTree  # `objective` takes this for all members and all steps.

    @staticmethod
    def objective(shared: PyTree, variables: Variables, batch: PyTree) -> Array:
        """One member's cost on a batch, for optimisers that search along a line."""
        raise NotImplementedError

    def start(self) -> tuple[Variables, np.ndarray]:
        """The first variables and memory."""
        raise NotImplementedError

    def slopes(
        self, variables: Variables, memory: np.ndarray, index: np.ndarray
    ) -> tuple[Any, ...]:
        """The batch of these records, and its objective, its gradient and its cost."""
        raise NotImplementedError

    def costs(self, variables: Variables, memory: np.ndarray, running: Any) -> tuple[Any, Any]:
        """The training cost, for which the minibatches' `running` one may do, and the watched."""
        raise NotImplementedError

    def identity(self) -> list[Any]:
        """What a resumed run must share with the one that wrote the checkpoint."""
        raise NotImplementedError


@functools.partial(jax.jit, static_argnums=(0, 1))
def _update(
    optimizer: optax.GradientTransformationExtraArgs, objective: Any, shared: PyTree, *each: Any
) -> tuple[Variables, Any]:
    def of_member(variables: Variables, state: Any, batch: PyTree, value: Array, slope: Any) -> Any:
        extra = {"value": value, "grad": slope, "value_fn": lambda x: objective(shared, x, batch)}
        change, state = optax.with_extra_args_support(optimizer).update(
            slope, state, variables, **extra
        )
        return optax.apply_updates(variables, change), state

    return jax.vmap(of_member)(*each)


def _to_next_check(
    task: Task, optimizer: optax.GradientTransformationExtraArgs, state: TrainingState
) -> TrainingState:
    variables, optimizer_state, memory, best, log = state
    last = min(state.step + task.training.check_every, task.training.steps)
    total: Any = jax.tree.map(np.zeros_like, (variables, log[0, 1]))
    for step in range(state.step, last):
        index = minibatch(task.split.weight, task.width, task.seed, step)
        *found, cost = task.slopes(variables, memory, index)
        variables, optimizer_state = _update(
            optimizer, task.objective, task.shared, variables, optimizer_state, *found
        )
        variables, cost = jax.tree.map(np.asarray, (variables, cost))
        total = jax.tree.map(np.add, total, (variables, cost))
    # The mean of the iterates is rid of most of the minibatches' noise.
    mean, cost = jax.tree.map(lambda leaf: leaf / (last - state.step), total)
    state = TrainingState(variables, jax.device_get(optimizer_state), memory, best, log)
    return state.checked(last, mean, *task.costs(mean, memory, cost))


def train_members(task: Task, progress: Progress | None) -> TrainingState:
    """Train to the last step, or until patience runs out. It needs float64 enabled."""
    training, file = task.training, None
    optimizer, (variables, memory) = training.optimizer or ADAM, task.start()
    costs = task.costs(variables, memory, None)
    optimizer_state = jax.device_get(jax.jit(jax.vmap(optimizer.init))(variables))
    log = np.array([[0 * costs[0], *costs]])
    state = TrainingState(variables, optimizer_state, memory, variables, log)
    if training.checkpoint is not None:
        file = Checkpoint(training.checkpoint, task.identity())
        state = file.resume(state, state.is_start_of)
    while state.step < training.steps and not (
        training.patience and state.has_settled(training.patience)
    ):
        state = _to_next_check(task, optimizer, state)
        if file is not None:
            file.write(state)
        if progress is not None:
            _, cost, watched = state.log[-1].mean(axis=1)
            held_out = f", held out {watched:.4f}" * bool(task.split.held_out.any())
            progress(f"training: step {state.step} of {training.steps}, cost {cost:.4f}{held_out}")
    return state

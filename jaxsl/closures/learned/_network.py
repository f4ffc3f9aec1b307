"""Any network as weight arrays plus a hashable skeleton, and the built-in perceptron."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.errors import InputError

Layers = list[tuple[Array, Array]]

_SHARPNESS = 3.0


def perceptron(layers: Layers, inputs: Array) -> Array:
    """The last hidden layer of a tanh network."""
    for matrix, bias in layers:
        inputs = jnp.tanh(matrix @ inputs + bias)
    return inputs


def checked_sizes(inputs: int, width: int, depth: int) -> list[int]:
    """The sizes of a perceptron's layers, from its inputs on."""
    if not all(isinstance(size, int | np.integer) and size > 0 for size in (width, depth)):
        raise InputError(f"width = {width} and depth = {depth} must be positive integers")
    return [inputs] + [width] * depth


def new_perceptron(key: int | Array, sizes: Sequence[int]) -> tuple[Callable[..., Array], Layers]:
    """The perceptron with random starting weights."""
    root, layers = jax.random.key(key) if isinstance(key, int | np.integer) else key, []
    for index, (fan_in, fan_out) in enumerate(itertools.pairwise(sizes)):
        draws = jax.random.normal(jax.random.fold_in(root, index), (fan_out, fan_in + 1))
        layers.append((draws[:, 1:] / fan_in**0.5, 0.1 * draws[:, 0]))
    return perceptron, layers


def random_layers(key: Array, sizes: Sequence[int]) -> Layers:
    """A side's starting weights. The first units bend sharply, each at a stability of its own."""
    (matrix, bias), *rest = new_perceptron(key, sizes)[1]
    matrix = matrix.at[:, 0].set(_SHARPNESS * jnp.sign(matrix[:, 0]))
    return [(matrix, bias - matrix[:, 0] * jnp.linspace(-2, 2, len(bias))), *rest]


@dataclasses.dataclass(frozen=True)
class _Frozen:
    """An array of indices or flags, which is part of a network's shape and is not trained."""

    data: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    def thaw(self) -> Array:
        return jnp.asarray(np.frombuffer(self.data, self.dtype).reshape(self.shape))


def _fixed_part(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        raise InputError("the network holds a random key, but a closure must be deterministic")
    if eqx.is_inexact_array(leaf):
        return None
    return _Frozen(np.asarray(leaf).tobytes(), leaf.dtype, leaf.shape)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """All of a network but its weights. Equal skeletons share compiled programs."""

    structure: Any
    fixed: tuple[Any, ...]  # one entry a leaf: the leaf itself, or None for weights
    shapes: tuple[tuple[int, ...], ...]

    @property
    def is_built_in(self) -> bool:
        """Whether the network is jaxsl's own perceptron."""
        return bool(self.fixed) and self.fixed[0] is perceptron

    def assemble(self, weights: Sequence[Array]) -> tuple[Callable[..., Array], Any]:
        """The network and its parameters, as they were given to `take_apart`."""
        arrays = (array.reshape(shape) for array, shape in zip(weights, self.shapes, strict=True))
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.fixed]
        return self.structure.unflatten(x.thaw() if isinstance(x, _Frozen) else x for x in leaves)

    def apply(self, weights: Sequence[Array], inputs: Array) -> Array:
        """The network's outputs for one input vector, as a vector."""
        network, params = self.assemble(weights)
        # A GPU would otherwise multiply float32 matrices with 10 bits.
        with jax.default_matmul_precision("highest"):
            return jnp.ravel(network(inputs) if params is None else network(params, inputs))


def take_apart(network: Callable[..., Array], params: Any) -> tuple[Skeleton, tuple[Array, ...]]:
    """The skeleton and the weights. Scalar weights become vectors: scalars are constants."""
    if not callable(network):
        raise InputError("network must be an Equinox module, or a function given with params")
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf) if type(leaf) is float else leaf, params)
    leaves, structure = jax.tree.flatten((network, params))
    fixed = tuple(map(_fixed_part, leaves))
    arrays = [jnp.asarray(leaf) for leaf, part in zip(leaves, fixed, strict=True) if part is None]
    skeleton = Skeleton(structure, fixed, tuple(array.shape for array in arrays))
    return skeleton, tuple(jnp.atleast_1d(array) for array in arrays)


def output_count(skeleton: Skeleton, weights: Sequence[Array], inputs: int, meaning: str) -> int:
    """How many numbers a network returns. `meaning` describes its inputs, should it fail."""
    vector = jax.ShapeDtypeStruct((inputs,), jnp.result_type(float))
    try:
        return jax.eval_shape(skeleton.apply, weights, vector).size
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the network must take a vector of {inputs} ({meaning}) as network(inputs), or "
            f"network(params, inputs) if params is given: {error}"
        ) from error


class Network(eqx.Module):
    """Any network, and a linear readout that starts at zero and has a bias in its last column.

    In an ensemble each array has a leading axis of members, whose outputs are averaged.
    """

    weights: list[Array]
    readout: Array
    skeleton: Skeleton = eqx.field(static=True, repr=False)

    def __init__(self, network: Callable[..., Array], params: Any, inputs: int, outputs: int):
        self.skeleton, weights = take_apart(network, params)
        self.weights = list(weights)
        hidden = output_count(self.skeleton, self.weights, inputs, "the features")
        self.readout = jnp.zeros((outputs, hidden + 1))

    def __call__(self, inputs: Array) -> Array:
        def of_member(weights: list[Array], readout: Array) -> Array:
            hidden = self.skeleton.apply(weights, inputs).astype(inputs.dtype)
            return jnp.matmul(readout[:, :-1], hidden, precision="highest") + readout[:, -1]

        arrays = jax.tree.map(jnp.asarray, (self.weights, self.readout))
        return (
            of_member(*arrays) if self.readout.ndim == 2 else jax.vmap(of_member)(*arrays).mean(0)
        )

    @property
    def arrays(self) -> list[Array]:
        """What training moves."""
        return [*self.weights, self.readout]

    @property
    def is_trained(self) -> bool:
        """Whether it has left its start, where its outputs are 0."""
        return bool(np.any(self.readout))

    def untrained(self) -> "Network":
        """One network, whose outputs are 0 again. A user's own keeps its hidden weights."""
        if not self.is_trained:
            return self
        *weights, readout = (x if self.readout.ndim == 2 else x[0] for x in self.arrays)
        if self.skeleton.is_built_in:
            sizes = [weights[0].shape[1], *map(len, weights[::2])]
            weights = jax.tree.leaves(new_perceptron(0, sizes)[1])
        return eqx.tree_at(lambda tree: tree.arrays, self, [*weights, np.zeros_like(readout)])

"""A long pointwise calculation on a CPU, block by block, so that temporaries stay in the cache."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._numerics.kernels import threaded_loop
from jaxsl._numerics.stragglers import gather

_BLOCK_BYTES = 2**17  # This is the size of one temporary.
_LANES = 16  # Blocks of an odd length run at under half the speed.


def device_count(context: Any) -> int:
    """How many devices share the program that is being lowered."""
    return int(getattr(context.module_context.axis_context, "num_devices", 1))


def has_many_blocks(shape: tuple[int, ...]) -> bool:
    """Whether the points are known to be too many for the cache."""
    size = math.prod(shape)
    return not jax.export.is_symbolic_dim(size) and size > _BLOCK_BYTES // 2


def in_blocks(
    function: Callable[[list[Array]], Sequence[Array]],
    operands: Sequence[Array],
    cores: Sequence[int],
    shape: tuple[int, ...],
    dtype: Any,
    summed: Sequence[bool] = (),
) -> list[Array]:
    """`function(operands)`, with each result of the given shape, or `summed` over the points.

    The last `cores` axes of each operand belong to one point, and the axes before them broadcast.
    `dtype` is that of most temporaries.
    """
    size = math.prod(shape)
    count = -(-size * np.dtype(dtype).itemsize // _BLOCK_BYTES)
    length = -(-size // (count * _LANES)) * _LANES

    @jax.jit
    def block(start: Array) -> Sequence[Array]:
        def cut(x: Array, core: int) -> Array:
            if x.shape == shape and not core:
                return jax.lax.optimization_barrier(
                    jax.lax.dynamic_slice(x.ravel(), (start,), (length,))
                )
            at = start + jnp.arange(length, dtype=start.dtype)
            return x if x.ndim == core else gather(x, core, shape, at[None])[0]

        return function(list(map(cut, operands, cores)))

    def fill(index: Array, results: list[Array]) -> list[Array]:
        # The last block overlaps the one before.
        start = jnp.minimum(index * length, size - length)
        is_new = start + jnp.arange(length, dtype=start.dtype) >= index * length
        return [
            jax.lax.dynamic_update_slice(whole, part, (start,))
            if whole.ndim
            else whole + jnp.where(is_new, part, 0).sum()
            for whole, part in zip(results, block(start), strict=True)
        ]

    parts = jax.eval_shape(block, np.int32(0))
    flags = summed or [False] * len(parts)
    zeros = [jnp.zeros(() if f else size, x.dtype) for x, f in zip(parts, flags, strict=True)]
    return [x.reshape(shape) if x.ndim else x for x in threaded_loop(count, fill, zeros)]

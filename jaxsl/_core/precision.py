"""float64 for the length of one call, whatever the caller's JAX setting."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

_Tree = TypeVar("_Tree")


def is_transformed(tree: PyTree) -> bool:
    """Whether any leaf is traced, or a function is being traced for `jit`."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        return True
    return isinstance(jax.lax.optimization_barrier(np.int32(0)), jax.core.Tracer)


@contextlib.contextmanager
def double_precision(*inputs: Any) -> Iterator[bool]:
    """Enable float64 and yield True, unless a transformation under way rules the precision."""
    if is_transformed(inputs):
        yield False
    else:
        with jax.enable_x64(True):
            yield True


def on_host(tree: _Tree) -> _Tree:
    """NumPy arrays, which keep their digits when float64 is switched off again."""
    return jax.device_get(tree)

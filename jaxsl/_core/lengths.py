"""Eager calls of a pointwise function on any number of points, with no new compilation.

The points are cut into pieces of one of two lengths. On a CPU the cutting and joining are NumPy's,
which shares its memory with JAX. Under a transformation, and on arrays that the caller has placed
on devices, the function is compiled for the shapes that it is given.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsl._core.arrays import _is_own, array_function
from jaxsl._core.precision import is_transformed

_Function = TypeVar("_Function", bound=Callable[..., Any])

_SHORT, _LONG = 1024, 32768
# JAX arrays beyond this size are a model's fields. Their shape stays, and copies of them are dear.
_MOST_COPIED = 2**18


def _is_whole(node: object) -> bool:
    """Whether a model says for itself how its arrays relate to the points."""
    return hasattr(node, "_is_shared") or _is_own(node)


def cuttable(tree: PyTree) -> tuple[dict[int, Any], Callable[[dict[int, Any]], Any]]:
    """The arrays of points by position, if they can be cut, and what puts others in their place."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=_is_whole)

    def replaced(arrays: dict[int, Any]) -> Any:
        return jax.tree.unflatten(structure, [arrays.get(*x) for x in enumerate(nodes)])

    if is_transformed(tree) or not jax.sharding.get_abstract_mesh().empty:
        return {}, replaced
    found = {}
    for index, node in enumerate(nodes):
        leaves = jax.tree.leaves(node)
        if any(getattr(leaf, "committed", False) for leaf in leaves):
            return {}, replaced
        if getattr(node, "_is_shared", False) or not any(getattr(x, "ndim", 0) for x in leaves):
            continue
        if _is_whole(node) or (isinstance(node, jax.Array) and node.size > _MOST_COPIED):
            return {}, replaced
        found[index] = node
    return found, replaced


def _piece(flat: Any, start: int, length: int) -> Any:
    """So many points from `start`. The last piece repeats its own, which keeps it ordinary."""
    part = flat[start : start + length]
    return part if len(part) == length else part.__array_namespace__().resize(part, length)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over with no copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _in_pieces(compiled: Callable[..., Any], options: Any, dynamic: Any) -> Any:
    arrays, replaced = cuttable(dynamic)
    try:
        shape = np.broadcast_shapes(*(x.shape for x in arrays.values()))
    except ValueError:  # The function itself names the shapes, unless it has no use for one.
        shape = ()
    if not shape or not (size := math.prod(shape)):
        return compiled(options, dynamic)
    on_host = jax.default_backend() == "cpu"
    xp: Any = np if on_host else jnp
    length = _SHORT if size <= _LONG // 2 else _LONG
    if not on_host:
        length = max(2 ** (size - 1).bit_length(), _LONG)
    flat = {i: xp.broadcast_to(xp.asarray(x), shape).reshape(-1) for i, x in arrays.items()}

    def solved(start: int) -> Any:
        pieces = {index: _piece(x, start, length) for index, x in flat.items()}
        return compiled(options, replaced(pieces))

    results, layout = jax.tree.flatten(solved(0))
    if not results[0].ndim:  # The function used none of the arrays.
        return jax.tree.unflatten(layout, results)
    # A user's model may close over a traced value.
    if not on_host or any(isinstance(x, jax.core.Tracer) for x in results):
        rest = [jax.tree.leaves(solved(start)) for start in range(length, size, length)]
        joined = map(jnp.concatenate, zip(results, *rest, strict=True))
        return jax.tree.unflatten(layout, [x[:size].reshape(shape) for x in joined])
    whole = [_aligned(shape, x.dtype) for x in results]
    for start in range(0, size, length):
        # The next piece is solved while this one is copied.
        following = jax.tree.leaves(solved(start + length)) if start + length < size else []
        for target, part in zip(whole, results, strict=True):
            target.reshape(-1)[start : start + length] = np.asarray(part)[: size - start]
        results = following
    return jax.tree.unflatten(layout, jax.device_put(whole, may_alias=True))


def point_function(function: _Function) -> _Function:
    """An `array_function` whose arrays broadcast, and whose results all have the points' shape."""
    return array_function(function, _in_pieces)  # type: ignore[return-value]

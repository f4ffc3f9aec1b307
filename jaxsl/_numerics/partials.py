"""Derivatives of pointwise functions by way of their partial derivatives.

On a CPU, each quotient or root that a value shares with its derivatives gets a kernel of its own
to compile. Here one kernel finds all the partial derivatives. It repeats the function for each of
them, so it suits programs that take longer to compile than to run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

_Tree = TypeVar("_Tree")
_Function = Callable[..., Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def switch_by_partials(branches: Sequence[_Function], index: Array, *operands: Array) -> Array:
    """`jax.lax.switch` over pointwise functions of scalars and of arrays of one shape."""
    return jax.lax.switch(index, branches, *operands)


def _with_partials(function: _Function, moving: list[int], *copies: Array) -> Array:
    """Value + i (partial derivative), for each moving operand along the copies' first axis."""

    def partial(unit: Any, *operands: Array) -> tuple[Array, Array]:
        def of(*moved: Array) -> Array:
            given = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
            return function(*given.values())

        along = [jnp.full_like(operands[i], one) for i, one in zip(moving, unit, strict=True)]
        return jax.jvp(of, [operands[i] for i in moving], along)

    units, axes = (
        np.eye(len(moving), dtype=copies[0].dtype),
        [0 if x.ndim else None for x in copies],
    )
    # A kernel has one output, so the two travel as one complex number.
    return jax.lax.complex(*jax.vmap(partial, (0, *axes))(units, *copies))


@functools.partial(switch_by_partials.defjvp, symbolic_zeros=True)
def _switch_jvp(
    branches: Sequence[_Function], primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[Array, Array]:
    (index, *operands), directions = primals, tangents[1:]
    moving = [i for i, each in enumerate(directions) if not isinstance(each, SymbolicZero)]
    # Each partial derivative has its own copy of the points. The barrier hides that they are equal.
    copies = [
        jax.lax.optimization_barrier(jnp.broadcast_to(x, (len(moving), *x.shape))) if x.ndim else x
        for x in operands
    ]
    functions = [functools.partial(_with_partials, branch, moving) for branch in branches]
    both = jax.lax.switch(index, functions, *copies)
    terms = (both[k].imag * directions[i] for k, i in enumerate(moving))
    return both[0].real, functools.reduce(jnp.add, terms)


def with_jacobian(function: Callable[[Array], _Tree], point: Array) -> tuple[_Tree, _Tree]:
    """A function's value, and its derivatives along the first axis of `point`, stacked first."""
    basis = np.eye(len(point), dtype=point.dtype).reshape(-1, len(point), *[1] * (point.ndim - 1))

    def along(direction: Any) -> tuple[_Tree, _Tree]:
        return jax.jvp(function, (point,), (jnp.broadcast_to(direction, point.shape),))

    return jax.vmap(along, out_axes=(None, 0))(basis)

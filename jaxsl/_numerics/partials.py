"""Derivatives of a pointwise function by way of its partial derivatives.

On a CPU, each quotient or root that a value shares with its derivatives gets a kernel of its own
to compile. Here one kernel finds all the partial derivatives. It repeats the function for each of
them, so it suits programs that take longer to compile than to run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxsl._numerics.kernels import one_kernel


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def switch_by_partials(
    branches: Sequence[Callable[..., Array]], index: Array, *operands: Array
) -> Array:
    """`jax.lax.switch` over pointwise functions, whose operands broadcast against each other."""
    return jax.lax.switch(index, branches, *operands)


@functools.partial(switch_by_partials.defjvp, symbolic_zeros=True)
def _by_partials(branches: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (index, *operands), directions = primals, tangents[1:]
    moving = [i for i, each in enumerate(directions) if not isinstance(each, SymbolicZero)]
    shape = (len(moving), *jnp.broadcast_shapes(*(x.shape for x in operands)))
    # Each partial derivative has its own copy of the points. The barrier hides that they are equal.
    copies = [
        jax.lax.optimization_barrier(jnp.broadcast_to(x, shape)) if x.ndim else x for x in operands
    ]
    units = np.eye(len(moving), dtype=operands[0].dtype)

    def with_partials(branch: Callable[..., Array], *copies: Array) -> tuple[Array, ...]:
        def partial(unit: Array, *own: Array) -> tuple[Array, Array]:
            def of(*moved: Array) -> Array:
                return branch(
                    *(dict(enumerate(own)) | dict(zip(moving, moved, strict=True))).values()
                )

            along = [jnp.full_like(own[i], one) for i, one in zip(moving, unit, strict=True)]
            return jax.jvp(of, [own[i] for i in moving], along)

        axes = [0 if x.ndim else None for x in copies]
        return jax.lax.complex(*jax.vmap(partial, (0, *axes))(units, *copies))

    functions = [functools.partial(with_partials, branch) for branch in branches]
    both = jax.lax.switch(index, functions, *copies)
    terms = (both[k].imag * directions[i] for k, i in enumerate(moving))
    return both[0].real, functools.reduce(jnp.add, terms)

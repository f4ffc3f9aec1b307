"""Loops and choices that run in NumPy on concrete values, and in JAX on traced ones.

An algorithm written with these is one piece of code with two uses. On the host it compiles nothing
but its kernels, and can report progress. Under `jit` it is one program with no host callback.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl._core.arrays import Numbers

_Tree = TypeVar("_Tree")


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """jax.numpy if any leaf is traced, and else NumPy."""
    return jnp if is_traced(*trees) else np


def without_gradient(tree: _Tree) -> _Tree:
    """The same values, as constants for differentiation."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def select(condition: Numbers | bool, if_true: _Tree, if_false: _Tree) -> _Tree:
    """One of two like trees, by a scalar condition."""
    if is_traced(condition):
        # A choice between branches compiles no kernel, where `jnp.where` takes one for each leaf.
        return jax.lax.cond(condition, lambda: if_true, lambda: if_false)
    return if_true if condition else if_false


def changed_if(condition: Numbers | bool, change: Callable[[_Tree], _Tree], state: _Tree) -> _Tree:
    """`change(state)` if a scalar condition holds. The work is skipped if it does not."""
    if is_traced(condition):
        return jax.lax.cond(condition, change, lambda same: same, state)
    return change(state) if condition else state


def while_loop(
    goes_on: Callable[[_Tree], Any], advance: Callable[[_Tree], _Tree], state: _Tree
) -> _Tree:
    """`jax.lax.while_loop` if the state is traced, and else Python's."""
    if is_traced(state):
        return jax.lax.while_loop(goes_on, advance, state)
    while goes_on(state):
        state = advance(state)
    return state


def mapped_by_platform(function: Callable[..., _Tree]) -> Callable[..., _Tree]:
    """The function, with a `vmap` that suits the device.

    Batched loops all run until the slowest member ends. That pays on an accelerator, which is
    otherwise idle, but a CPU is faster taking the members in turn.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def in_turn(*arguments: Any) -> Any:
            def member(index: jax.Array) -> Any:
                def pick(batched: bool, leaf: Any) -> Any:
                    return leaf[index] if batched else leaf

                return function(*jax.tree.map(pick, tuple(is_batched), arguments))

            return jax.lax.map(member, jnp.arange(size))

        axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
        together = jax.vmap(function, axes, axis_size=size)
        found = jax.lax.platform_dependent(*arguments, cpu=in_turn, default=together)
        return found, jax.tree.map(lambda _: True, found)

    return wrapped

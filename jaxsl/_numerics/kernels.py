"""How values are grouped into kernels, which differs between XLA's CPU and GPU back ends.

A GPU kernel has any number of outputs, so a whole pass is best left as one kernel. A CPU kernel
has a single output, and every costly term that two outputs share goes through memory. There, two
values are packed into one complex number. The choice is made when a program is lowered.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from jaxsl._numerics.plain import is_plain

_Tree = TypeVar("_Tree")


def pack(values: Sequence[Array]) -> list[Array]:
    """Floats of one type and shape, two to an array."""
    pairs = [jax.lax.complex(*pair) for pair in zip(values[::2], values[1::2], strict=False)]
    return [*pairs, *values[2 * len(pairs) :]]


def unpack(packed: Sequence[Array]) -> list[Array]:
    """The values that were packed."""
    return [part for x in packed for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]


def lower_with(function: Callable[..., Sequence[Array]]) -> Callable[..., Any]:
    """A lowering rule that traces `function`."""

    def rule(context: Any, *operands: Any, **parameters: Any) -> Any:
        def plain(avals: Any) -> list[Any]:
            return [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in avals]

        # The function is the same on every shard, so its types need not say how they are sharded.
        context = context.replace(
            avals_in=plain(context.avals_in), avals_out=plain(context.avals_out)
        )
        # A program that was traced in float64 may be lowered after that has been switched off.
        is_wide = any(
            aval.dtype.itemsize >= 8 for aval in context.avals_in if aval.dtype.kind == "f"
        )
        with jax.enable_x64(is_wide or jax.enable_x64.value):
            return mlir.lower_fun(function, multiple_results=True)(context, *operands, **parameters)

    return rule


def _cut_on_cpu(*values: Array, cpu: bool) -> Sequence[Array]:
    return unpack(jax.lax.optimization_barrier(pack(values))) if cpu else values


def _cut_on_accelerator(*values: Array, cpu: bool) -> Sequence[Array]:
    if cpu:
        return values
    fenced = iter(jax.lax.optimization_barrier([x for x in values if x.ndim]))
    return [next(fenced) if x.ndim else x for x in values]


def _batched(values: Sequence[Array], dims: Sequence[Any], cpu: bool) -> Any:
    if cpu:
        size = next(x.shape[dim] for x, dim in zip(values, dims, strict=True) if dim is not None)
        values = [batching.bdim_at_front(*pair, size) for pair in zip(values, dims, strict=True)]
        dims = [0] * len(values)
    return _cut().bind(*values, cpu=cpu), dims


@functools.cache
def _cut() -> Primitive:
    """The identity, at which a kernel ends: on a CPU if `cpu`, and otherwise on the others."""
    primitive = Primitive("cut")
    primitive.multiple_results = True
    primitive.def_impl(lambda *values, cpu: values)
    primitive.def_abstract_eval(lambda *avals, cpu: avals)
    batching.primitive_batchers[primitive] = _batched
    mlir.register_lowering(primitive, lower_with(_cut_on_accelerator))
    mlir.register_lowering(primitive, lower_with(_cut_on_cpu), platform="cpu")
    return primitive


def in_pairs(*values: Array) -> tuple[Array, ...]:
    """The same values, which on a CPU are computed once and two at a time. There is no derivative.

    They are floats of one type and shape. Besides saving memory traffic, this ends a kernel, and
    several short kernels run faster on a CPU than one long one.
    """
    return values if is_plain() else tuple(_cut().bind(*values, cpu=True))


def computed_once(tree: _Tree) -> _Tree:
    """The same values. Without this a CPU repeats cheap arithmetic in each kernel that needs it."""
    return jax.tree.map(lambda leaf: in_pairs(leaf)[0], tree)


def fence(tree: _Tree) -> _Tree:
    """The same values, at which an accelerator's kernel ends. There is no derivative.

    What follows shares no term with what went before, and so recomputes rather than stores it.
    Scalars pass freely, so that constants are still folded.
    """
    leaves, structure = jax.tree.flatten(tree)
    return tree if is_plain() else jax.tree.unflatten(structure, _cut().bind(*leaves, cpu=False))


def short_sum(values: Array, axis: int) -> Array:
    """The sum over a short axis, term by term. A CPU's reductions take ten times as long."""
    return functools.reduce(jnp.add, jnp.unstack(values, axis=axis))


def counted_apart(count: Array, limit: int | Array) -> Array:
    """`count + 1`, at most `limit`. A loop that counts this way keeps its kernels apart on a CPU.

    XLA compiles a loop into one single-threaded kernel unless it holds an operation that needs the
    runtime. Sorting two numbers is the cheapest of those.
    """
    return count + 1 if is_plain() else jax.lax.sort(jnp.stack([count + 1, jnp.int32(limit)]))[0]


def threaded_loop(count: int | Array, body: Callable[[Array, _Tree], _Tree], state: _Tree) -> _Tree:
    """`fori_loop` from 0, whose kernels a CPU may spread over its cores."""

    def turn(carry: tuple[Array, _Tree]) -> tuple[Array, _Tree]:
        return counted_apart(carry[0], count), body(*carry)

    return jax.lax.while_loop(lambda carry: carry[0] < count, turn, (jnp.int32(0), state))[1]


def by_platform(state: _Tree, *, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """One of two functions of the state, chosen at lowering. The plain path takes the CPU's."""
    if is_plain():
        return cpu(state)
    return jax.lax.platform_dependent(state, cpu=cpu, default=accelerator)


def unrolled(step: Callable[[_Tree], _Tree], count: int, state: _Tree) -> _Tree:
    """`step`, applied `count` times with no loop, so that an accelerator fuses them."""
    return functools.reduce(lambda x, _: step(x), range(count), state)


def looped(step: Callable[[_Tree], _Tree], count: int, state: _Tree) -> _Tree:
    """`step`, applied `count` times and compiled once."""
    return step(state) if count == 1 else threaded_loop(count, lambda _, x: step(x), state)


def on_accelerator(step: Callable[[_Tree], _Tree], state: _Tree) -> _Tree:
    """One more `step`, except on a CPU, where it would cost more than the search that it spares."""
    return by_platform(state, cpu=lambda x: x, accelerator=step)


def anywhere(condition: Array) -> Array:
    """Whether a point's condition holds at any of the points that are solved with it."""
    return condition if is_plain() else unvmap_any(condition)


def until(
    is_done: Callable[[_Tree], Array], turn: Callable[..., _Tree], limit: int, state: _Tree
) -> _Tree:
    """Up to `limit` turns, until all points are done. A turn must not change a point that is."""
    return jax.lax.while_loop(
        lambda carry: (carry[0] < limit) & anywhere(~is_done(carry[1])),
        lambda carry: (counted_apart(carry[0], limit), turn(carry[1])),
        (jnp.int32(0), state),
    )[1]

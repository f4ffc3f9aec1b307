"""How values are grouped into kernels, which differs between XLA's CPU and GPU back ends.

A GPU kernel has any number of outputs, so a whole pass is best left as one kernel. A CPU kernel
has a single output, and every costly term that two outputs share goes through memory. There, a
few values are packed into one complex number. The choice is made when a program is lowered.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

_Tree = TypeVar("_Tree")


def _join(low: Array, high: Array) -> Array:
    """The bits of two float32 numbers as one float64."""
    low, high = (
        jax.lax.bitcast_convert_type(x, jnp.uint32).astype(jnp.uint64) for x in (low, high)
    )
    return jax.lax.bitcast_convert_type(low | (high << 32), jnp.float64)


def _halves(joined: Array) -> list[Array]:
    bits = jax.lax.bitcast_convert_type(joined, jnp.uint64)
    halves = (x.astype(jnp.uint32) for x in (bits, bits >> 32))
    return [jax.lax.bitcast_convert_type(x, jnp.float32) for x in halves]


def pack(values: Sequence[Array]) -> list[Array]:
    """Floats of one type and shape, in as few arrays as will hold them."""
    if len(values) > 2 and values[0].dtype == jnp.float32:
        values = [*values, *values[: -len(values) % 4]]
        values = list(map(_join, values[::2], values[1::2]))
    pairs = [jax.lax.complex(*pair) for pair in zip(values[::2], values[1::2], strict=False)]
    return [*pairs, *values[2 * len(pairs) :]]


def unpack(packed: Sequence[Array], dtypes: Sequence[Any]) -> list[Array]:
    """The values that were packed, given their types."""
    values = [part for x in packed for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    if values[0].dtype != dtypes[0]:
        values = [half for joined in values for half in _halves(joined)]
    return values[: len(dtypes)]


def lower_with(function: Callable[..., Sequence[Array]], *, x64: bool) -> Callable[..., Any]:
    """A lowering rule that traces `function`, with the 64-bit types that packing needs if `x64`."""

    def rule(context: Any, *operands: Any, **parameters: Any) -> Any:
        def plain(avals: Any) -> list[Any]:
            return [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in avals]

        # The function is the same on every shard, so its types need not say how they are sharded.
        context = context.replace(
            avals_in=plain(context.avals_in), avals_out=plain(context.avals_out)
        )
        with jax.enable_x64(x64 or jax.config.jax_enable_x64):
            return mlir.lower_fun(function, multiple_results=True)(context, *operands, **parameters)

    return rule


def _batch_together(axis: Any, values: Sequence[Array], dims: Sequence[Any]) -> Any:
    if all(dim is None for dim in dims):
        return _one_kernel.bind(*values), dims
    aligned = [
        batching.bdim_at_front(x, dim, axis.size) for x, dim in zip(values, dims, strict=True)
    ]
    return _one_kernel.bind(*aligned), [0] * len(values)


_one_kernel = Primitive("one_kernel")
_one_kernel.multiple_results = True
_one_kernel.def_impl(lambda *values: values)
_one_kernel.def_abstract_eval(lambda *avals: avals)
batching.fancy_primitive_batchers[_one_kernel] = _batch_together
mlir.register_lowering(_one_kernel, lambda _, *operands: operands)
mlir.register_lowering(
    _one_kernel,
    lower_with(
        lambda *values: unpack(
            jax.lax.optimization_barrier(pack(values)), [x.dtype for x in values]
        ),
        x64=True,
    ),
    platform="cpu",
)


def one_kernel(*values: Array) -> tuple[Array, ...]:
    """The same values, which on a CPU are computed together and once. There is no derivative.

    They are up to four float32 or two float64 arrays of one shape. Besides saving memory traffic,
    this ends a kernel, and several short kernels run faster on a CPU than one long one.
    """
    return tuple(_one_kernel.bind(*values))


def computed_once(tree: _Tree) -> _Tree:
    """The same values. Without this a CPU repeats cheap arithmetic in each kernel that needs it."""
    return jax.tree.map(lambda leaf: one_kernel(leaf)[0], tree)


def _fence_arrays(*values: Array) -> list[Array]:
    fenced = iter(jax.lax.optimization_barrier([x for x in values if x.ndim]))
    return [next(fenced) if x.ndim else x for x in values]


_fence = Primitive("fence")
_fence.multiple_results = True
_fence.def_impl(lambda *values: values)
_fence.def_abstract_eval(lambda *avals: avals)
batching.primitive_batchers[_fence] = lambda values, dims: (_fence.bind(*values), dims)
mlir.register_lowering(_fence, lower_with(_fence_arrays, x64=False))
mlir.register_lowering(_fence, lambda _, *operands: operands, platform="cpu")


def fence(tree: _Tree) -> _Tree:
    """The same values, at which an accelerator's kernel ends. There is no derivative.

    What follows shares no term with what went before, and so recomputes rather than stores it.
    Scalars pass freely, so that constants are still folded.
    """
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _fence.bind(*leaves))


def short_sum(values: Array, axis: int) -> Array:
    """The sum over a short axis, term by term. A CPU's reductions take ten times as long."""
    return functools.reduce(jnp.add, jnp.unstack(values, axis=axis))


def stored(tree: _Tree) -> _Tree:
    """The same values, in memory on any device, for a loop in which many kernels read them."""
    return fence(computed_once(tree))


def counted_apart(count: Array, limit: int | Array) -> Array:
    """`count + 1`, at most `limit`. A loop that counts this way keeps its kernels apart on a CPU.

    XLA compiles a loop into one single-threaded kernel unless it holds an operation that needs the
    runtime. Sorting two numbers is the cheapest of those.
    """
    return jax.lax.sort(jnp.stack([count + 1, jnp.int32(limit)]))[0]


def threaded_loop(count: int | Array, body: Callable[[Array, _Tree], _Tree], state: _Tree) -> _Tree:
    """`fori_loop` from 0, whose kernels a CPU may spread over its cores."""

    def turn(carry: tuple[Array, _Tree]) -> tuple[Array, _Tree]:
        return counted_apart(carry[0], count), body(*carry)

    return jax.lax.while_loop(lambda carry: carry[0] < count, turn, (jnp.int32(0), state))[1]


def repeat(step: Callable[[_Tree], _Tree], count: int, state: _Tree) -> _Tree:
    """`step`, applied `count` times: unrolled so that it fuses, but on a CPU compiled only once."""
    return jax.lax.platform_dependent(
        state,
        cpu=lambda x: threaded_loop(count, lambda _, y: step(y), x),
        default=lambda x: functools.reduce(lambda y, _: step(y), range(count), x),
    )


def on_accelerator(step: Callable[[_Tree], _Tree], state: _Tree) -> _Tree:
    """One more `step`, except on a CPU, where it would cost more than the search that it spares."""
    return jax.lax.platform_dependent(state, cpu=lambda x: x, default=step)

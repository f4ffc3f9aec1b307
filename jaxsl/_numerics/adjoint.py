"""Reverse mode for a pointwise function, as one more pass over the points.

JAX would keep every temporary for the way back, and sum over the points at each use of a shared
constant. Here each point's adjoint is computed from its inputs, and the sums are taken together.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxsl._core.arrays import ConvertedFunction, map_points
from jaxsl._numerics.blocks import device_count, has_many_blocks, in_blocks
from jaxsl._numerics.kernels import lower_with
from jaxsl._numerics.plain import is_plain

_Model = TypeVar("_Model")
_Inputs = TypeVar("_Inputs")
_Result = TypeVar("_Result")


def _is_ordinary(aval: Any) -> bool:
    """Whether an array's size is known, and its type need not say how it is sharded."""
    mesh, is_symbolic = aval.sharding.mesh, any(map(jax.export.is_symbolic_dim, aval.shape))
    return not (is_symbolic or mesh.explicit_axes or mesh.manual_axes)


def with_pointwise_adjoint(
    function: Callable[[_Model, _Inputs], _Result], model: _Model, inputs: _Inputs
) -> _Result:
    """`function(model, inputs)`, which is pointwise in the leaves of `inputs`.

    Its results all have the shape of the points, and it closes over no array.
    """
    types = list(map(jax.typeof, jax.tree.leaves(inputs)))
    suits = not is_plain() and all(map(_is_ordinary, types))
    # A model with arrays, such as a network, is too dear to differentiate at each point.
    if suits and any(x.ndim for x in types) and not any(map(jnp.ndim, jax.tree.leaves(model))):
        return _pointwise(function, model, inputs)
    return function(model, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pointwise(function: Any, model: Any, inputs: Any) -> Any:
    return function(model, inputs)


@functools.partial(_pointwise.defjvp, symbolic_zeros=True)
def _pointwise_jvp(function: Any, primals: Any, tangents: Any) -> Any:
    leaves, structure = jax.tree.flatten(primals)
    shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))
    dots = {
        index: jnp.broadcast_to(dot, shape) if jnp.ndim(dot) else dot
        for index, dot in enumerate(jax.tree.leaves(tangents))
        if not isinstance(dot, SymbolicZero)
    }
    values, layout = jax.tree.flatten(_pointwise(function, *primals))
    floats = [index for index, x in enumerate(values) if jnp.issubdtype(x.dtype, jnp.floating)]
    count, moved = len(leaves), tuple(dots)

    def at_point(*operands: Array) -> list[Array]:
        def of_moving(*moving: Array) -> list[Array]:
            merged = dict(enumerate(operands[:count])) | dict(zip(moved, moving, strict=True))
            results = jax.tree.leaves(function(*jax.tree.unflatten(structure, merged.values())))
            return [results[index] for index in floats]

        return jax.jvp(of_moving, tuple(operands[i] for i in moved), operands[count:])[1]

    results = tuple((shape, values[index].dtype) for index in floats)
    changes = _bind(at_point, [*leaves, *dots.values()], results, back=False)
    found = dict(zip(floats, changes, strict=True))
    dotted = [found.get(i, zero_from_primal(x, symbolic_zeros=True)) for i, x in enumerate(values)]
    return jax.tree.unflatten(layout, values), jax.tree.unflatten(layout, dotted)


def _bind(function: Any, operands: Sequence[Array], results: Any, back: bool) -> list[Array]:
    # It is traced now, since weak types and the setting for float64 may differ when it is lowered.
    types = map(jax.typeof, operands)
    point = [jax.ShapeDtypeStruct((), aval.dtype, weak_type=aval.weak_type) for aval in types]
    at_point = functools.partial(ConvertedFunction(function, *point))
    return _linear().bind(*operands, at_point=at_point, results=results, back=back)


def _each_sum(values: Sequence[Array]) -> Sequence[Array]:
    return [value.sum() for value in values]


def _one_reduction(values: Sequence[Array]) -> Sequence[Array]:
    """The same sums. A GPU launches two kernels for a reduction, however many arrays it takes."""
    zeros = tuple(np.zeros((), value.dtype) for value in values)
    add = functools.partial(jax.tree.map, jnp.add)
    # XLA would cut the long kernel before a reduction at a place where more values cross.
    values = jax.lax.optimization_barrier(values)
    return jax.lax.reduce(tuple(values), zeros, add, range(values[0].ndim))


def _each_point(at_point: Any, operands: Sequence[Array]) -> list[Array]:
    return map_points(at_point, list(map(jnp.asarray, operands)), [0] * len(operands))


def _whole(
    *operands: Array, at_point: Any, results: Any, back: bool, sums: Any = _each_sum
) -> list[Array]:
    values = dict(enumerate(_each_point(at_point, operands)))
    if scalars := [index for index, (shape, _) in enumerate(results) if not shape]:
        values |= zip(scalars, sums([values[index] for index in scalars]), strict=True)
    return list(values.values())


def _transposed(bars: Any, *operands: Any, at_point: Any, results: Any, back: bool) -> list[Any]:
    linear = {i: x.aval for i, x in enumerate(operands) if ad.is_undefined_primal(x)}
    known = [i for i in range(len(operands)) if i not in linear]
    used = [i for i, bar in enumerate(bars) if not isinstance(bar, ad.Zero)]
    if not used:
        return [None] * len(operands)

    def adjoint(*given: Array) -> Sequence[Array]:
        def of_linear(*dots: Array) -> list[Array]:
            merged = dict(zip([*known, *linear], [*given[: len(known)], *dots], strict=True))
            changes = at_point(*(merged[index] for index in sorted(merged)))
            return [changes[index] for index in used]

        types = (jax.ShapeDtypeStruct((), aval.dtype) for aval in linear.values())
        return jax.linear_transpose(of_linear, *types)(list(given[len(known) :]))

    given = [*(operands[i] for i in known), *(bars[i] for i in used)]
    results = tuple((aval.shape, aval.dtype) for aval in linear.values())
    found = _bind(adjoint, given, results, back=not back)
    return list(map(dict(zip(linear, found, strict=True)).get, range(len(operands))))


def _differentiated(primals: Any, tangents: Any, **parameters: Any) -> Any:
    dots = {i: dot for i, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)}

    def of_moving(moving: dict[int, Array]) -> list[Array]:
        return _whole(*(moving.get(i, x) for i, x in enumerate(primals)), **parameters)

    return jax.jvp(of_moving, ({i: primals[i] for i in dots},), (dots,))


def _batched(values: Sequence[Array], dims: Sequence[Any], **parameters: Any) -> Any:
    found = jax.vmap(functools.partial(_whole, **parameters), tuple(dims))(*values)
    return found, [0] * len(found)


def _on_cpu(context: Any, *operands: Any, at_point: Any, results: Any, back: bool) -> Any:
    def run(*operands: Array) -> list[Array]:
        shape = jnp.broadcast_shapes(*map(jnp.shape, operands))
        # Forward mode has many results that nobody reads, and XLA cannot drop those from a loop.
        if not (back and device_count(context) == 1 and has_many_blocks(shape)):
            return _whole(*operands, at_point=at_point, results=results, back=back)
        each, summed = functools.partial(_each_point, at_point), [not own for own, _ in results]
        return in_blocks(each, operands, [0] * len(operands), shape, results[0][1], summed)

    return lower_with(run)(context, *operands)


@functools.cache
def _linear() -> Primitive:
    """It maps `at_point`, which is linear in some operands, over the points.

    Each of `results` is a shape and a type. The shape is that of the points, or () for their sum.
    """
    linear = Primitive("linear_at_points")
    linear.multiple_results = True
    linear.def_impl(_whole)
    linear.def_abstract_eval(lambda *_, results, **__: [jax.core.ShapedArray(*x) for x in results])
    ad.primitive_transposes[linear] = _transposed
    ad.primitive_jvps[linear] = _differentiated
    batching.primitive_batchers[linear] = _batched
    mlir.register_lowering(linear, lower_with(functools.partial(_whole, sums=_one_reduction)))
    mlir.register_lowering(linear, _on_cpu, platform="cpu")
    return linear

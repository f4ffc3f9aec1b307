"""Scalar arithmetic with many results, as one kernel on a CPU.

XLA's CPU kernels have one output. A function with twenty results becomes twenty kernels, each with
a copy of the terms that they share, and that is most of the time to compile it. The exception is a
reduction of several arrays, whose body is compiled as it is written. So the function becomes the
body of a reduction over two copies of its arguments.
"""

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Primitive, Var, jaxprs_in_params
from jax.interpreters import batching, mlir, partial_eval
from jaxtyping import Array

from jaxsl._core.arrays import map_points
from jaxsl._numerics.kernels import lower_with
from jaxsl._numerics.plain import is_plain, plain_jax

_Result = TypeVar("_Result")

_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call")
_ARITHMETIC = frozenset(
    """abs add add_any and atan atan2 cbrt clamp convert_element_type copy cos div eq erf exp exp2
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or
    population_count pow rsqrt select_n shift_right_logical sign sin sqrt square stop_gradient sub
    tanh xor shift_left shift_right_arithmetic bitcast_convert_type broadcast_in_dim reshape
    squeeze""".split()  # noqa: SIM905
)


def _is_arithmetic(jaxpr: Jaxpr) -> bool:
    """Whether it has only scalars and no loop, as the body of a reduction must."""
    values = [*jaxpr.invars, *jaxpr.constvars, *(x for eqn in jaxpr.eqns for x in eqn.outvars)]
    return not any(getattr(x.aval, "shape", True) for x in values) and all(
        all(map(_is_arithmetic, jaxprs_in_params(eqn.params)))
        if eqn.primitive.name in _CALLS
        else eqn.primitive.name in _ARITHMETIC
        for eqn in jaxpr.eqns
    )


def _for_outputs(jaxpr: Jaxpr, values: Sequence[Any], wanted: list[bool]) -> tuple[Jaxpr, list]:
    """The part of a jaxpr that gives the wanted outputs, and those of the values that it takes."""
    pruned, used = partial_eval.dce_jaxpr(jaxpr, wanted)
    return pruned, list(compress(values, used))


def fused(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """`function(*arguments)` at one point, with no derivative. It closes over no array.

    Under `vmap` on a CPU it is one kernel, if it is scalar arithmetic. That kernel also writes an
    array for each argument that it has beyond its results, so it suits points in the cache.
    """
    if is_plain():
        return function(*arguments)
    with plain_jax():
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if traced.consts:
        return function(*arguments)
    jaxpr, operands = _for_outputs(
        traced.jaxpr, jax.tree.leaves(arguments), [True] * len(traced.out_avals)
    )
    if not _is_arithmetic(jaxpr):
        return function(*arguments)
    results = _primitive().bind(*operands, jaxpr=jaxpr, shape=())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _in_line(*operands: Array, jaxpr: Jaxpr, shape: tuple[int, ...]) -> list[Array]:
    evaluate = functools.partial(jax.core.eval_jaxpr, jaxpr, ())
    results = map_points(evaluate, list(map(jnp.asarray, operands)), [0] * len(operands))
    return [jnp.broadcast_to(x, shape) for x in results]


def _slots(values: Sequence[Any], wide: np.dtype) -> list[tuple[np.dtype, int]]:
    """A place for each value: its type, and how many of that type came before it."""
    seen: Counter[np.dtype] = Counter()
    places = []
    for value in values:
        dtype = wide if value.dtype.kind == "f" else value.dtype
        places.append((dtype, seen[dtype]))
        seen[dtype] += 1
    return places


def _as_reduction(*operands: Array, jaxpr: Jaxpr, shape: tuple[int, ...]) -> list[Array]:
    # XLA refuses a reduction of two types of float, so all travel in the wider.
    types: list[list[Any]] = [[x.aval for x in side] for side in (jaxpr.invars, jaxpr.outvars)]
    wide = np.result_type(np.float32, *(x.dtype for x in chain(*types) if x.dtype.kind == "f"))
    inputs, outputs = (_slots(side, wide) for side in types)
    zeros = {slot: np.zeros((), slot[0]) for slot in (*inputs, *outputs)}
    # The first of a tuple says whether it holds nothing, the arguments or the results.
    empty, fresh, done = np.arange(3, dtype=wide)
    # StableHLO's canonicaliser walks every path through a body, for minutes, but enters no call.
    evaluate = jax.jit(functools.partial(jax.core.eval_jaxpr, jaxpr, ()))

    def filled(slots: Sequence[Any], values: Sequence[Any]) -> list[Any]:
        cast = map(jax.lax.convert_element_type, values, (dtype for dtype, _ in slots))
        return list((zeros | dict(zip(slots, cast, strict=True))).values())

    def taken(slots: Sequence[Any], held: Sequence[Any], avals: Sequence[Any]) -> list[Array]:
        values = map(dict(zip(zeros, held, strict=True)).__getitem__, slots)
        return list(map(jax.lax.convert_element_type, values, (x.dtype for x in avals)))

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        """It is associative and has an identity, so any order of reduction gives the results."""
        takes_left = jax.lax.eq(right[0], empty)
        kind, *held = map(functools.partial(jax.lax.select, takes_left), left, right)
        results = filled(outputs, evaluate(*taken(inputs, held, types[0])))
        pick = functools.partial(jax.lax.select, jax.lax.eq(kind, fresh))
        return list(map(pick, [done, *results], [kind, *held]))

    def twice(x: Array) -> Array:
        axes = tuple(range(len(shape) - np.ndim(x), len(shape)))
        return jax.lax.broadcast_in_dim(x, (*shape, 2), axes)

    arrays = list(map(twice, [fresh, *filled(inputs, operands)]))
    _, *reduced = jax.lax.reduce(arrays, [empty, *zeros.values()], combine, [len(shape)])
    return taken(outputs, reduced, types[1])


def _on_cpu(context: Any, *operands: Any, **parameters: Any) -> Any:
    # An exported program is inlined before it is canonicalised, so a call would not hide the body.
    for_export = context.module_context.lowering_parameters.for_export
    return lower_with(_in_line if for_export else _as_reduction)(context, *operands, **parameters)


def _batched(values: Sequence[Array], dims: Sequence[Any], jaxpr: Jaxpr, shape: Any) -> Any:
    size = next(x.shape[dim] for x, dim in zip(values, dims, strict=True) if dim is not None)

    def leading(x: Array, dim: int | None) -> Array:
        if dim is None:
            return x
        return jnp.expand_dims(jnp.moveaxis(x, dim, 0), range(1, 2 + len(shape) - x.ndim))

    # Results that all the mapped points share, such as a model's checked constants, stay shared.
    mapped = {x for x, dim in zip(jaxpr.invars, dims, strict=True) if dim is not None}
    for eqn in jaxpr.eqns:
        if any(isinstance(x, Var) and x in mapped for x in eqn.invars):
            mapped.update(eqn.outvars)
    varies = [isinstance(x, Var) and x in mapped for x in jaxpr.outvars]

    def results(wanted: list[bool], shape: tuple[int, ...]) -> Iterator[Array]:
        own, operands = jaxpr, list(map(leading, values, dims))
        if not all(wanted):
            own, operands = _for_outputs(jaxpr, operands, wanted)
        if not shape:
            return iter(jax.core.eval_jaxpr(own, (), *operands))
        return iter(_primitive().bind(*operands, jaxpr=own, shape=shape) if any(wanted) else ())

    each, shared = results(varies, (size, *shape)), results([not x for x in varies], shape)
    return [next(each if x else shared) for x in varies], [0 if x else None for x in varies]


@functools.cache
def _primitive() -> Primitive:
    """It maps a jaxpr of scalars over operands that broadcast to `shape`."""
    primitive = Primitive("fused")
    primitive.multiple_results = True
    primitive.def_impl(_in_line)
    primitive.def_abstract_eval(
        lambda *_, jaxpr, shape: [jax.core.ShapedArray(shape, x.aval.dtype) for x in jaxpr.outvars]
    )
    batching.primitive_batchers[primitive] = _batched
    mlir.register_lowering(primitive, lower_with(_in_line))
    mlir.register_lowering(primitive, _on_cpu, platform="cpu")
    return primitive

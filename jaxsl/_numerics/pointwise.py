"""Run a solver on arrays of points: a fixed pass over all, then a search for those that it leaves.

The solver is written for one point. `solve_points` is a JAX primitive, so it sees the whole batch
even under `vmap`, and learns the device and the number of shards only when it is lowered.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from jaxsl._core.arrays import ConvertedFunction, cast_floats, choose, map_points
from jaxsl._core.status import Status
from jaxsl._numerics.blocks import device_count, has_many_blocks, in_blocks
from jaxsl._numerics.implicit import Unknowns
from jaxsl._numerics.kernels import fence, lower_with, pack, unpack
from jaxsl._numerics.plain import is_plain
from jaxsl._numerics.stragglers import redo_where

_Model = TypeVar("_Model")
_Inputs = TypeVar("_Inputs")

# A round of the search lasts as long as its slowest point. A CPU therefore takes few points at a
# time, and an accelerator as many as cost it no more than a few.
_CPU_SLOTS, _ACCELERATOR_SLOTS = 128, 16384


class Root(NamedTuple):
    """Two or more unknowns of one type, and a `Status`. They mean nothing without an answer."""

    unknowns: Unknowns
    status: Array


class Solvable(Protocol):
    """The equations at one point."""

    def fixed_pass(self) -> Root:
        """A fixed amount of work, whose status is NOT_CONVERGED unless it is sure of the answer."""

    def stepped(self, steps: int) -> Root:
        """So many of Newton's steps, whose result is finite even where it is NOT_CONVERGED."""

    def search(self, wanted: Array) -> Root:
        """The answer, however long it takes. It need not run unless it is `wanted`."""


def solve_points(
    pose: Callable[[_Model, _Inputs], Solvable],
    model: _Model,
    inputs: _Inputs,
    is_long: bool = False,
    steps: int | None = None,
) -> Root:
    """The root at each point, with no derivative; `implicit.as_root` gives it one.

    Args:
        pose: makes one point's equations. It runs inside each stage, so that what it computes
            need not be kept in memory between them.
        model: a pytree that all points share.
        inputs: a pytree whose leaves broadcast to the points.
        is_long: whether the fixed pass has many temporaries, which a CPU then keeps in its cache.
        steps: take so many of Newton's steps, in place of the fixed pass and the search.
    """
    dtype = jnp.result_type(*jax.tree.leaves(inputs))
    model, inputs = jax.lax.stop_gradient(cast_floats((model, inputs), dtype))

    def first(x: _Inputs) -> Root:
        problem = pose(model, x)
        return problem.fixed_pass() if steps is None else problem.stepped(steps)

    def search(x: _Inputs, wanted: Array) -> Root:
        return pose(model, x).search(wanted)

    if is_plain():
        return _solve_plainly(first, None if steps else search, inputs)
    point = jax.tree.map(lambda x: jax.ShapeDtypeStruct((), x.dtype), inputs)
    # Tracing them here turns the model, and all else that they close over, into operands.
    stages = (
        ConvertedFunction(first, point),
        None if steps else ConvertedFunction(search, point, np.False_),
    )
    shared, points = jax.tree.leaves(stages), jax.tree.leaves(inputs)
    *unknowns, status = _bind(
        [*shared, *points],
        structure=jax.tree.structure((stages, points)),
        cores=(*map(jnp.ndim, shared), *[0] * len(points)),
        is_long=is_long,
        searches=steps is None,
        dtypes=tuple(aval.dtype for aval in stages[0].results),
    )
    return Root(tuple(unknowns), status)


def _solve_plainly(first: Callable[..., Root], search: Any, inputs: Any) -> Root:
    leaves, structure = jax.tree.flatten(inputs)

    def at_point(*point: Array) -> Root:
        x = jax.tree.unflatten(structure, point)
        root = first(x)
        if search is None:
            return root
        wanted = root.status == Status.NOT_CONVERGED
        return choose(wanted, search(x, wanted), root)

    return map_points(at_point, leaves, [0] * len(leaves))


def _bind(operands: Sequence[Array], *, cores: tuple[int, ...], **parameters: Any) -> list[Array]:
    # This is never computed. Its type tells the results their shape and sharding.
    flags = [jnp.any(x != x, range(-core, 0)) for x, core in zip(operands, cores, strict=True)]
    template = functools.reduce(jnp.logical_or, flags)
    return _solve_points().bind(template, *operands, cores=cores, **parameters)


def _batched(axis: Any, values: Sequence[Array], dims: Sequence[Any], **parameters: Any) -> Any:
    """`vmap` adds a leading axis of points, for a mapped model as for mapped inputs."""
    if all(dim is None for dim in dims):
        return _solve_points().bind(*values, **parameters), [None] * len(parameters["dtypes"])
    rank = values[0].ndim - (dims[0] is not None)

    def leading(x: Array, dim: int | None, core: int) -> Array:
        if dim is None:
            return x
        return jnp.expand_dims(jnp.moveaxis(x, dim, 0), range(1, 2 + rank + core - x.ndim))

    results = _bind(list(map(leading, values[1:], dims[1:], parameters["cores"])), **parameters)
    return results, [0] * len(results)


def _as_one_output(root: Root) -> tuple[list[Array], Array]:
    """Two unknowns as a complex number, and the status, such that one CPU kernel yields both.

    Where there is no answer, the first unknown is infinite and the second holds the status.
    """
    first, second = root.unknowns
    solved, code = root.status == Status.OK, root.status.astype(second.dtype)
    values = [jnp.where(solved, first, jnp.inf), jnp.where(solved, second, code)]
    packed = jax.lax.optimization_barrier(pack(values))
    first, second = unpack(packed)
    return packed, jnp.where(first == jnp.inf, second, 0).astype(jnp.int8)


def _run(
    template: Array,
    *operands: Array,
    structure: Any,
    cores: Any,
    dtypes: Any,
    is_long: bool,
    searches: bool,
    cpu: bool,
    devices: int,
) -> list[Array]:
    is_packed = cpu and searches and not is_long

    def fixed_pass(*leaves: Array) -> Root:
        stages, inputs = jax.tree.unflatten(structure, leaves)
        *unknowns, status = stages[0](inputs)
        return Root(tuple(unknowns), status)

    def search(*leaves: Array) -> list[Array]:
        stages, inputs = jax.tree.unflatten(structure, leaves[:-1])
        return stages[1](inputs, leaves[-1])

    def redo(gathered: Sequence[Array], wanted: Array) -> list[Array]:
        *unknowns, status = map_points(search, [*gathered, wanted], [*cores, 0])
        return [*(pack(unknowns) if is_packed else unknowns), status]

    def first_pass(operands: Sequence[Array]) -> list[Array]:
        root = map_points(fixed_pass, operands, cores)
        values, status = _as_one_output(root) if is_packed else fence(root) if searches else root
        return [*values, status]

    operands = fence(operands) if searches else operands
    size, slots = template.size, _CPU_SLOTS if cpu else _ACCELERATOR_SLOTS
    is_known = not jax.export.is_symbolic_dim(size)
    if is_long and cpu and devices == 1 and has_many_blocks(template.shape):
        *values, status = in_blocks(first_pass, operands, cores, template.shape, jnp.float32)
    else:
        *values, status = first_pass(operands)
    if not searches:
        return [*values, status]
    shards = devices if is_known and size % devices == 0 else 1

    def finish(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        results = state[1]
        flags = results[-1] == Status.NOT_CONVERGED
        if is_known and size <= slots * shards:
            pairs = zip(redo(operands, flags), results, strict=True)
            results = [jnp.where(flags, new, old) for new, old in pairs]
        else:
            sizes = {"slots": slots, "shards": shards}
            results = redo_where(flags, redo, operands, cores, results, cpu=cpu, **sizes)
        return jnp.asarray(False), results

    if cpu and is_long:
        # Looking for stragglers costs little beside such a pass, and the test below takes kernels.
        return finish((status, [*values, status]))[1]
    # This loop runs once or not at all. Unlike a `cond`, it updates its arrays in place.
    start = jnp.any(status == Status.NOT_CONVERGED), [*values, status]
    *values, status = jax.lax.while_loop(lambda state: state[0], finish, start)[1]
    return [*(unpack(values) if is_packed else values), status]


def _lowering(context: Any, *operands: Any, cpu: bool, **parameters: Any) -> Any:
    devices = device_count(context)
    return lower_with(_run)(context, *operands, cpu=cpu, devices=devices, **parameters)


def _eagerly(*operands: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_solve_points().bind, **parameters))(*operands)


@functools.cache
def _solve_points() -> Primitive:
    primitive = Primitive("solve_points")
    primitive.multiple_results = True
    primitive.def_impl(_eagerly)
    primitive.def_abstract_eval(
        lambda template, *_, dtypes, **__: [template.update(dtype=dtype) for dtype in dtypes]
    )
    batching.fancy_primitive_batchers[primitive] = _batched
    mlir.register_lowering(primitive, functools.partial(_lowering, cpu=False))
    mlir.register_lowering(primitive, functools.partial(_lowering, cpu=True), platform="cpu")
    return primitive

"""How public array functions take their arguments: one precision, one compilation."""

import dataclasses
import functools
import inspect
import operator
import typing
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsl._core.errors import InputError

Numbers: TypeAlias = Array | np.ndarray  # Code that takes these runs on the host and in a trace.
Values: TypeAlias = Array | np.ndarray | float
Scalar: TypeAlias = Float[Array, ""] | float

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Tree = TypeVar("_Tree")


def is_built_in(model: object) -> bool:
    """Whether the class is jaxsl's own, so that the range of its constants is known."""
    return type(model).__module__.startswith("jaxsl.")


class Shared(eqx.Module):
    """Arrays among a solver's inputs that all points share whole, such as a network's weights."""

    value: Any

    @staticmethod
    def holds(node: object) -> bool:
        return isinstance(node, Shared)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A leaf of a model that is no number, such as an activation function. It selects a program."""

    value: Any
    kind: type


def _as_array(value: Any, name: str = "an array argument") -> Any:
    if isinstance(value, jax.Array) or type(value) in (int, float):
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, list | tuple) and any(
        isinstance(item, jax.Array) for item in jax.tree.leaves(value)
    ):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} takes real numbers, not {type(value).__name__} of {array.dtype}")
    return array


def _working_dtype(arrays: list[Any]) -> np.dtype:
    """The widest float given. Python numbers and integers adapt; half precision is widened."""
    sizes = [
        array.dtype.itemsize
        for array in arrays
        if hasattr(array, "dtype")
        and jnp.issubdtype(array.dtype, jnp.floating)
        and not getattr(array, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if sizes and max(sizes) <= 4 else np.float64)


def _cast(value: Any, dtype: np.dtype) -> Any:
    if not isinstance(value, jax.Array):
        return np.asarray(value, dtype)
    if value.dtype == dtype and not value.weak_type:
        return value
    return jax.lax.convert_element_type(value, dtype)


def cast_floats(tree: _Tree, dtype: Any) -> _Tree:
    """The pytree with every floating-point leaf in the given precision."""

    def cast_leaf(leaf: Any) -> Any:
        is_float = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return _cast(leaf, dtype) if is_float else leaf

    return jax.tree.map(cast_leaf, tree)


def _hidden(leaf: Any) -> Any:
    """Only a user's model has leaves that `jit` cannot take. Its integers may be counts."""
    if isinstance(leaf, eqx.Module):
        is_number = lambda x: eqx.is_array(x) or isinstance(x, float)  # noqa: E731
        return jax.tree.map(lambda x: x if is_number(x) else _Static(x, type(x)), leaf)
    return leaf


def revealed(tree: _Tree) -> _Tree:
    """The arguments that `split_arguments` made, with the users' models whole again."""
    is_hidden = lambda node: isinstance(node, _Static)  # noqa: E731
    return jax.tree.map(lambda x: x.value if is_hidden(x) else x, tree, is_leaf=is_hidden)


def _is_own(node: object) -> bool:
    return isinstance(node, eqx.Module) and not is_built_in(node)


def is_own_anywhere(tree: PyTree) -> bool:
    """Whether the tree holds a model of the user's own class."""
    return any(map(_is_own, jax.tree.leaves(tree, is_leaf=_is_own)))


def _steps(value: object) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"steps is a plain integer, which `jit` must hold static, not {value!r}")
    if value < 1:
        raise InputError(f"steps = {value}: give at least 1, or None to solve to convergence")
    return int(value)


def _is_option(value: object) -> bool:
    return value is None or isinstance(value, bool | str)


def _checked(name: str, hint: Any, value: object) -> Any:
    """An argument with NumPy's flags as Python's. Raises for the wrong kind of argument."""
    if isinstance(value, np.bool_ | np.ndarray) and value.dtype == bool and value.ndim == 0:
        return bool(value)
    kinds = typing.get_args(hint) or (hint,)
    models = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, eqx.Module)]
    if np.ndarray not in kinds:
        if isinstance(value, str) and models and not {str, bool} & set(kinds):
            raise TypeError(f"{name} takes a {models[0].__name__}, not the text {value!r}")
        return value
    if isinstance(value, str):
        raise TypeError(f"{name} takes real numbers, not the text {value!r}")
    if value is None and type(None) not in kinds:
        raise TypeError(f"{name} takes real numbers, not None")
    if isinstance(value, eqx.Module) and not models:
        advice = getattr(value, "_where_taken", "")
        raise TypeError(f"{name} takes real numbers here, not a {type(value).__name__}{advice}")
    return value


def split_arguments(given: dict[str, Any]) -> tuple[tuple[tuple[str, Any], ...], dict[str, Any]]:
    """The options, which select a program, and the numbers and models in one precision."""
    options = {key: value for key, value in given.items() if _is_option(value)}
    if "steps" in given:
        options["steps"] = _steps(given["steps"])
    models = {key: value for key, value in given.items() if isinstance(value, eqx.Module)}
    arrays = {key: _as_array(x, key) for key, x in given.items() if key not in models | options}
    dtype = _working_dtype(list(arrays.values()))
    cast = {key: _cast(value, dtype) for key, value in arrays.items()}
    models = jax.tree.map(_hidden, cast_floats(models, dtype), is_leaf=_is_own)
    return tuple(options.items()), models | cast


def array_function(
    function: Callable[_Arguments, _Result], run: Callable[..., Any] = operator.call
) -> Callable[_Arguments, _Result]:
    """Compile a function of models (pytree modules), numbers and options (None, bool, str).

    The numbers arrive as arrays of one precision, which the models' constants then follow.
    Only shapes, precision, options and the structure of the models cause a new compilation.
    `run(compiled, options, numbers)` makes the call.
    """

    def traced(options: tuple[tuple[Any, Any], ...], dynamic: dict[str, Any]) -> _Result:
        return function(**dict(options), **revealed(dynamic))  # type: ignore[call-arg]

    traced.__name__ = function.__name__
    compiled = jax.jit(traced, static_argnums=0)
    signature, hints = inspect.signature(function), function.__annotations__

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            bound = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        given = {key: _checked(key, hints.get(key), value) for key, value in bound.items()}
        return run(compiled, *split_arguments(given))

    return call


def choose(condition: Numbers | bool, yes: _Tree, no: _Tree) -> _Tree:
    """`jnp.where` for each pair of leaves of two like trees."""
    return jax.tree.map(functools.partial(jnp.where, condition), yes, no)


def power(base: Array, exponent: Scalar) -> Array:
    """base**exponent for base > 0. XLA's own pow and cbrt are scalar calls on the CPU."""
    return jnp.exp(exponent * jnp.log(base))


def scale_finite(value: Scalar, factor: Scalar) -> Array:
    """value times a positive factor, with a zero gradient rather than NaN where value is inf."""
    unbounded = jnp.isinf(value)
    return jnp.where(unbounded, jnp.inf, factor * jnp.where(unbounded, 1.0, value))


def map_points(
    function: Callable[..., _Result], operands: Sequence[Any], cores: Sequence[int]
) -> _Result:
    """A function of one point's operands, mapped over all points.

    The last `cores` axes of each operand belong to one point, and the axes before them broadcast.
    An operand is never copied along an axis that it lacks, nor is work on it alone repeated.
    """
    shapes = [x.shape[: x.ndim - core] for x, core in zip(operands, cores, strict=True)]
    shape = jnp.broadcast_shapes(*shapes)
    for axis in range(-1, -len(shape) - 1, -1):
        if shape[axis] != 1:
            in_axes = [0 if -axis <= len(own) and own[axis] != 1 else None for own in shapes]
            function = jax.vmap(function, tuple(in_axes))

    def ones(shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(axis for axis, size in enumerate(shape) if size == 1)

    rank = len(shape) - len(ones(shape))
    results = function(*map(jnp.squeeze, operands, map(ones, shapes)))
    return jax.tree.map(lambda result: result.reshape(shape + result.shape[rank:]), results)


class ConvertedFunction(eqx.Module):
    """A function as a pytree whose leaves are the arrays that it closes over.

    It is traced once, for arguments like the examples, and returns the leaves of its result.
    """

    constants: list[Array]
    evaluate: Callable[..., list[Array]] = eqx.field(static=True)
    results: tuple[Any, ...] = eqx.field(static=True)
    dtypes: tuple[Any, ...] = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        traced = jax.make_jaxpr(function)(*examples)
        self.constants, self.results = list(traced.consts), tuple(traced.out_avals)
        # JAX caches the jaxpr, which must therefore hold none of the traced constants.
        inputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        jaxpr = traced.jaxpr.replace(constvars=[], invars=inputs)
        self.evaluate = functools.partial(jax.core.eval_jaxpr, jaxpr, ())
        self.dtypes = tuple(jax.typeof(x).dtype for x in traced.consts)

    def __call__(self, *arguments: Any) -> list[Array]:
        # A solver may have cast the whole tree that holds this.
        pairs = zip(self.constants, self.dtypes, strict=True)
        constants = [x if jax.typeof(x).dtype == own else _cast(x, own) for x, own in pairs]
        return self.evaluate(*constants, *jax.tree.leaves(arguments))


def sparse_jvp(
    function: Callable[..., _Result], primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> _Result:
    """The tangent of `function`, spending nothing on arguments whose tangent is a symbolic zero."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }

    def of_moving(values: dict[int, Array]) -> _Result:
        merged = [values.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))[1]

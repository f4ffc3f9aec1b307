"""The fields of a case and its physics: which of their axes are columns, and what they may hold."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxsl._core.arrays import Numbers, _as_array
from jaxsl._core.errors import InputError
from jaxsl._core.validation import Validator, is_built_in
from jaxsl.surface.roughness._momentum import MomentumRoughness
from jaxsl.surface.roughness._scalar import ScalarRoughness

_Tree = TypeVar("_Tree")
_Result = TypeVar("_Result")


class _Declaration(NamedTuple):
    axes: tuple[str, ...]
    valid: Callable[[Array], Array] | None
    fallback: float


def _lists_as_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _lists_as_arrays(item) for name, item in value.items()}
    return _as_array(value) if isinstance(value, list | tuple) else value


def per_column(
    *axes: str,
    valid: Callable[[Array], Array] | None = None,
    fallback: float = 1e-6,
    **options: Any,
) -> Any:
    """Declare a field of a `Mixing`, `Surface` or `Tendency` whose leading axes are columns.

    All columns share a field that is not declared, such as a network.

    Args:
        axes: what the field's last axes run along, if it is not one number a column: "cells",
            "faces", or "times" for the length of its class's field `time`.
        valid: tests one column's value. A column that fails, or is not finite, is INVALID.
        fallback: stands in for a bad value, so that it cannot spoil a shared gradient.
        options: for `equinox.field`, such as `default`.

    Returns:
        The field, to assign in the body of the class.
    """
    if unknown := set(axes) - {"cells", "faces", "times"}:
        raise InputError(f"unknown axis {min(unknown)!r}; give 'cells', 'faces' or 'times'")
    metadata = {"column": _Declaration(axes, valid, fallback)}
    return eqx.field(converter=_lists_as_arrays, metadata=metadata, **options)


def rising(values: Array) -> Array:
    """Whether a vector increases strictly."""
    return jnp.all(jnp.diff(values) > 0)


class _Field(NamedTuple):
    name: str
    owner: Any
    declared: _Declaration


def _fields(tree: Any) -> dict[int, _Field]:
    """The innermost declared field above each leaf that has one, by the leaf's position."""
    found: dict[int, _Field] = {}
    count = 0

    def visit(node: Any, enclosing: _Field | None) -> None:
        nonlocal count
        if jax.tree_util.all_leaves([node]):
            found.update({count: enclosing} if enclosing else {})
            count += 1
            return
        if isinstance(node, MomentumRoughness | ScalarRoughness) and not is_built_in(node):
            enclosing = None  # Its arrays are weights, unless it declares them itself.
        fields = dataclasses.fields(node) if isinstance(node, eqx.Module) else ()
        declared = {field.name: field.metadata.get("column") for field in fields}
        entered = iter([False])  # The node itself is not a leaf, and each of its children is.
        children = jax.tree.leaves_with_path(node, is_leaf=lambda _: next(entered, True))
        for (key,), child in children:
            name = getattr(key, "name", "")
            own = declared.get(name)
            visit(child, _Field(f"{type(node).__name__}.{name}", node, own) if own else enclosing)

    visit(tree, None)
    return found


def declared_as_arrays(tree: _Tree, dtype: DTypeLike) -> _Tree:
    """The tree with each declared field as an array of this precision."""
    leaves, structure = jax.tree.flatten(tree)
    for index in _fields(tree):
        leaves[index] = jnp.asarray(_as_array(leaves[index]), dtype)
    return jax.tree.unflatten(structure, leaves)


def admit_whole(check: Validator, value: Any, in_range: Numbers | bool, fallback: Any) -> Array:
    """One column's array if all of it is finite and in range, and otherwise the fallback."""
    valid = jnp.all(jnp.isfinite(value) & in_range)
    check.admit(jnp.abs(value).max(), valid, 0.0)
    return jnp.where(valid, value, fallback)


def screened(check: Validator, tree: _Tree) -> _Tree:
    """One column's inputs, with fallbacks for the bad ones.

    Each field is judged alone, so that one that all columns share stays shared under `vmap`.
    """
    (leaves, structure), fields = jax.tree.flatten(tree), _fields(tree)
    for index, leaf in enumerate(leaves):
        if index in fields:
            _, valid, fallback = fields[index].declared
            in_range = jnp.all(valid(leaf)) if valid else True
            leaves[index] = admit_whole(check, leaf, in_range, fallback)
        elif eqx.is_inexact_array(leaf):  # An infinite constant of a user's class may be meant.
            check.admit(jnp.where(jnp.isnan(leaf).any(), jnp.nan, 0.0), True, 0.0)
    return jax.tree.unflatten(structure, leaves)


def _with_own_axes(value: Array, field: _Field, cells: int) -> tuple[Array, tuple[int, ...]]:
    """The value with its declared axes at full length, and the shape of its columns."""
    times = (1, *np.shape(getattr(field.owner, "time", 0)))[-1]
    lengths = {"cells": cells, "faces": cells + 1, "times": times}
    axes, given = field.declared.axes, value.shape
    value = value.reshape(given + (1,) * (len(axes) - len(given)))
    columns = value.shape[: value.ndim - len(axes)]
    for axis, length in zip(axes, value.shape[len(columns) :], strict=True):
        if length not in (1, lengths[axis]):
            raise InputError(
                f"{field.name} has shape {given}, but it runs along the {lengths[axis]} {axis}; "
                f"for one number a column, use the shape (columns{', 1' * len(axes)})"
            )
    return jnp.broadcast_to(value, (*columns, *(lengths[axis] for axis in axes))), columns


def over_columns(function: Callable[[_Tree], _Result], tree: _Tree, cells: int) -> _Result:
    """`function` of one column's tree, mapped over the leading axes of the declared fields."""
    (leaves, structure), fields = jax.tree.flatten(tree), _fields(tree)
    columns = {}
    for index, field in fields.items():
        leaves[index], shape = _with_own_axes(leaves[index], field, cells)
        if shape:
            columns[index] = shape
    try:
        batch = np.broadcast_shapes(*columns.values())
    except ValueError:
        listed = ", ".join(f"{fields[index].name} {shape}" for index, shape in columns.items())
        raise InputError(f"the numbers of columns do not broadcast: {listed}") from None

    def one_column(varying: dict[int, Any]) -> _Result:
        merged = [varying.get(*item) for item in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    mapped = one_column
    for _ in batch:
        mapped = jax.vmap(mapped)
    return mapped(
        {
            index: jnp.broadcast_to(leaves[index], batch + leaves[index].shape[len(shape) :])
            for index, shape in columns.items()
        }
    )

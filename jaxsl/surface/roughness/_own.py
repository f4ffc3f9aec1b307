"""A user's roughness model as the solvers need it: a traced function of one point.

Tracing finds every array that it uses, whether in a field, in a network or closed over. Those that
differ between the points become its arguments, and the rest are shared.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxsl._core.arrays import ConvertedFunction, Shared, Values, cast_floats, map_points
from jaxsl._core.errors import InputError
from jaxsl._core.validation import Validator, is_built_in
from jaxsl.surface.roughness._momentum import MomentumRoughness
from jaxsl.surface.roughness._scalar import ScalarRoughness

_Tree = TypeVar("_Tree")
_MODELS = MomentumRoughness, ScalarRoughness
_LARGEST_FIELD = 1e15
_MOST_TRIALS = 256


class _Traced(eqx.Module):
    """The model's formula in each precision that a solver uses, and its values at each point."""

    formulas: Shared
    points: tuple[Array, ...]

    def _checked(self, check: Validator) -> "_Traced":
        for weights in jax.tree.leaves(self.formulas):
            check.admit(jnp.where(jnp.isnan(weights).any(), jnp.nan, 0.0), True, 0.0)
        points = tuple(check.admit(x, jnp.abs(x) <= _LARGEST_FIELD, 1.0) for x in self.points)
        return dataclasses.replace(self, points=points)

    def _evaluated(self, *flow: Values) -> list[Array]:
        dtype = jnp.result_type(flow[0])
        operands = [jnp.asarray(x, dtype) for x in (*flow, *self.points)]
        return map_points(self.formulas.value[dtype.name], operands, [0] * len(operands))


class _TracedMomentum(_Traced, MomentumRoughness):
    def length(self, ustar: Array, viscosity: Array, steadiness: Values, gravity: Values) -> Array:
        return self._evaluated(ustar, viscosity, steadiness, gravity)[0]


class _TracedScalar(_Traced, ScalarRoughness):
    def lengths(self, z0m: Array, reynolds: Array) -> tuple[Array, Array]:
        found = self._evaluated(z0m, reynolds)
        return found[0], found[-1]


def _fields(model: Any) -> Iterator[int]:
    """How many leaves each field has, through the roughness models that it holds."""
    entered = iter([False])  # The model itself is not a leaf, and each of its children is.
    for child in jax.tree.leaves(model, is_leaf=lambda _: next(entered, True)):
        yield from _fields(child) if isinstance(child, _MODELS) else [len(jax.tree.leaves(child))]


def _formula(model: Any, own: list[int]) -> Callable[..., list[Array]]:
    """The model as a function of the flow, and then of the leaves at the positions `own`."""
    leaves, structure = jax.tree.flatten(model)

    def formula(*values: Array) -> list[Array]:
        flow, dtype = values[: len(values) - len(own)], values[0].dtype
        given = {i: None if i in own else cast_floats(x, dtype) for i, x in enumerate(leaves)}
        given |= zip(own, values[len(flow) :], strict=True)
        whole = jax.tree.unflatten(structure, given.values())
        with jax.default_matmul_precision("highest"):
            found = [whole.length(*flow)] if len(flow) == 4 else whole.lengths(*flow)
        # One length for heat and vapour stays one, since it spares the solver a profile.
        return [jnp.asarray(x, dtype) for x in found[: 1 if found[0] is found[-1] else 2]]

    return formula


def _traced(model: Any, dtype: np.dtype) -> _Traced:
    """The fewest array fields are taken as one value a point that leave one length a point."""
    leaves, is_momentum = jax.tree.leaves(model), isinstance(model, MomentumRoughness)
    arrays = [i for i, x in enumerate(leaves) if eqx.is_array(x) and x.ndim]
    floats = (i for i, x in enumerate(leaves) if isinstance(x, float) or eqx.is_inexact_array(x))
    scalars = [i for i in floats if i not in arrays]
    ends = itertools.pairwise(itertools.accumulate(_fields(model), initial=0))
    fields = [own for a, b in ends if (own := [i for i in arrays if a <= i < b])]
    choices = (itertools.combinations(fields, count) for count in range(len(fields) + 1))
    # The last trial is always that of every field, however many there are.
    trials = [*itertools.islice(itertools.chain.from_iterable(choices), _MOST_TRIALS), fields]

    def converted(own: list[int], dtype: DTypeLike) -> ConvertedFunction:
        point = [jax.ShapeDtypeStruct((), dtype)] * ((4 if is_momentum else 2) + len(own))
        return ConvertedFunction(_formula(model, own), *point)

    failure = None
    for chosen in trials:
        own = sorted(itertools.chain(scalars, *chosen))
        try:
            formula = converted(own, dtype)
        except (TypeError, ValueError, IndexError) as error:
            failure = failure or error
            continue
        if not any(result.shape for result in formula.results):
            formulas = {"float32": converted(own, np.float32)} if dtype != np.float32 else {}
            points = tuple(jnp.asarray(leaves[index], dtype) for index in own)
            kind = _TracedMomentum if is_momentum else _TracedScalar
            return kind(Shared(formulas | {dtype.name: formula}), points)
    raise InputError(
        f"{type(model).__name__} must give one length for one point. Make each value that differs "
        "between points a field of its own, and sum over the axes of weights"
    ) from failure


def with_own_models_traced(tree: _Tree, dtype: DTypeLike) -> _Tree:
    """The tree, with each roughness model of the user's own replaced by its traced formula."""

    def is_own(node: object) -> bool:
        return isinstance(node, _MODELS) and not is_built_in(node)

    return jax.tree.map(
        lambda node: _traced(node, np.dtype(dtype)) if is_own(node) else node, tree, is_leaf=is_own
    )

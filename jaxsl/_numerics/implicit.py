"""The derivative of a pointwise root, by the implicit function theorem.

Roots are found with no derivative, and `as_root` then gives them one. The iteration is therefore
never differentiated, and the derivative is exact to any order, in forward and reverse mode.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import sparse_jvp

Unknowns: TypeAlias = tuple[Array, ...]
_Parameters = TypeVar("_Parameters")
_Tree = TypeVar("_Tree")


class Elimination(NamedTuple):
    """The LU factors of a small Jacobian at each point, with the pivots inverted.

    There is no pivoting, so each pivot is the slope of one residual with all earlier ones at zero.
    """

    rows: list[list[Array]]

    @classmethod
    def of(cls, columns: list[Unknowns], floors: list[float] | None = None) -> "Elimination":
        """The factors of the matrix with these columns, with no pivot below its floor."""
        rows = [list(row) for row in zip(*columns, strict=True)]
        for k, pivot_row in enumerate(rows):
            pivot_row[k] = 1 / (jnp.maximum(pivot_row[k], floors[k]) if floors else pivot_row[k])
            for row in rows[k + 1 :]:
                row[k] = row[k] * pivot_row[k]
                for j in range(k + 1, len(rows)):
                    row[j] = row[j] - row[k] * pivot_row[j]
        return cls(rows)

    def reduce(self, residuals: Unknowns) -> Unknowns:
        """What is left of each residual, to first order, once the earlier ones are zero."""
        reduced: list[Array] = []
        for row, residual in zip(self.rows, residuals, strict=True):
            for factor, earlier in zip(row, reduced, strict=False):
                residual = residual - factor * earlier
            reduced.append(residual)
        return tuple(reduced)

    def step(self, index: int, reduced: Unknowns, later: Unknowns) -> Array:
        """Newton's step of one unknown, given the steps of those after it."""
        row, residual = self.rows[index], reduced[index]
        for factor, step in zip(row[index + 1 :], later, strict=True):
            residual = residual + factor * step
        return -residual * row[index]

    def steps(self, residuals: Unknowns, longest: float | None = None) -> Unknowns:
        """Newton's step of every unknown, each cut to the longest allowed."""
        reduced = self.reduce(residuals)
        steps: Unknowns = ()
        for index in reversed(range(len(reduced))):
            step = self.step(index, reduced, steps)
            steps = (step if longest is None else jnp.clip(step, -longest, longest), *steps)
        return steps


def jacobian(
    residuals: Callable[[Unknowns], _Tree], unknowns: Unknowns
) -> tuple[_Tree, list[_Tree]]:
    """The residuals, and their pointwise slopes along each unknown in turn."""
    values, linear = jax.linearize(residuals, unknowns)
    ones = tuple(map(jnp.ones_like, unknowns))

    def column(j: int) -> _Tree:
        # Differentiating the linear map once more drops every term that has no part in column j.
        return jax.jvp(lambda x: linear((*ones[:j], x, *ones[j + 1 :])), (ones[j],), (ones[j],))[1]

    return values, list(map(column, range(len(unknowns))))


def as_root(
    residuals: Callable[[_Parameters, Unknowns], Unknowns],
    parameters: _Parameters,
    unknowns: Unknowns,
    solved: Array,
) -> Unknowns:
    """The unknowns, with the derivative that they have as a root of `residuals(parameters, _)`.

    Each unknown has the shape of the points. Where a point is not `solved` its derivative is 0,
    and its unknowns must be a place at which the residuals are finite.
    """
    return _as_root(residuals, parameters, jax.lax.stop_gradient(unknowns), solved)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_root(residuals: Any, parameters: Any, unknowns: Unknowns, solved: Array) -> Unknowns:
    return unknowns


@functools.partial(_as_root.defjvp, symbolic_zeros=True)
def _as_root_jvp(
    residuals: Any, primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[Unknowns, Unknowns]:
    parameters, _, solved = primals
    root = _as_root(residuals, *primals)
    columns = [
        tuple(jnp.where(solved, slope, float(i == j)) for i, slope in enumerate(column))
        for j, column in enumerate(jacobian(functools.partial(residuals, parameters), root)[1])
    ]
    direct = sparse_jvp(lambda moved: residuals(moved, root), (parameters,), (tangents[0],))
    return root, Elimination.of(columns).steps(tuple(jnp.where(solved, x, 0.0) for x in direct))

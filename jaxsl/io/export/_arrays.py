"""A point's small arrays, as functions from an index to an element.

A chain of pointwise operations thus becomes the body of one loop, with nothing in memory between.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl.io.export._program import Builder, Value, storage

Index = tuple[Value, ...]
Shape = tuple[int, ...]
Element = Callable[[Index], Value]
Like = Any  # This has a shape and a dtype.
_FEW = 4  # Up to this many elements are scalars of their own, and loops over them are unrolled.


class Array(NamedTuple):
    shape: Shape
    dtype: np.dtype
    at: Element
    known: Any = None
    cells: tuple[Value, ...] | None = None  # These hold it, once it is stored.
    depth: int = 0  # This counts the operations since then.


def likes_of(variables: Sequence[Any]) -> list[Like]:
    return [x.aval for x in variables]


def cells_of(arrays: Sequence[Array]) -> list[Value]:
    return [cell for x in arrays for cell in x.cells or ()]


class Arrays(Builder):
    """Adds the loops and the memory that arrays need."""

    def lazy(self, like: Like, at: Element, depth: int = 0) -> Array:
        once = lambda index: self.once((at, index), lambda: at(index))  # noqa: E731
        return Array(like.shape, storage(like.dtype), once, depth=depth)

    def mapped(self, like: Like, rule: Callable[..., Value], args: list[Array]) -> Array:
        """A function of one element of each operand. Those that it would repeat are stored."""
        hint, size, zero = self.hint, math.prod(like.shape), self.constant(0)
        args = [self.stored(x) if math.prod(x.shape) < size else x for x in args]

        def at(index: Index) -> Value:
            axes = [zip(index, x.shape, strict=False) for x in args]
            places = [tuple(i if n > 1 else zero for i, n in own) for own in axes]
            values, self.hint = [x.at(i) for x, i in zip(args, places, strict=True)], hint
            return rule(*values)

        return self.lazy(like, at, 1 + max(x.depth for x in args))

    def linear(self, start: int, strides: Sequence[int], index: Index) -> Value:
        terms = [self.op("mul", i, n) for i, n in zip(index, strides, strict=True) if n]
        return functools.reduce(functools.partial(self.op, "add"), terms, self.constant(start))

    def flat(self, shape: Shape, index: Index) -> Value:
        return self.linear(0, [math.prod(shape[k + 1 :]) for k in range(len(shape))], index)

    def in_cells(self, like: Like, cells: Sequence[Value]) -> Array:
        def at(index: Index) -> Value:
            place, found = self.flat(like.shape, index), cells[0]
            for k, cell in enumerate(cells[1:], 1):
                found = self.op("select", self.op("eq", place, k), cell, found)
            return self.op("read", found, place, dtype=found.dtype) if found.size else found

        known = [cell.known for cell in cells]
        whole = None if any(x is None for x in known) else np.reshape(known, like.shape)
        return Array(like.shape, storage(like.dtype), at, whole, tuple(cells))

    def table(self, numbers: Any, name: str = "") -> Array:
        """Known numbers. They take no memory if they are all equal, or evenly spaced integers."""
        if isinstance(numbers, jax.Array) and not isinstance(numbers.dtype, np.dtype):  # a key
            return Array(numbers.shape, numbers.dtype, lambda _: self.constant(0), numbers, ())
        x = np.asarray(numbers)
        groups = [x.ravel()] if x.size > _FEW else x.ravel()
        name = name or (self.hint or "table") * (x.size > _FEW)
        array = self.in_cells(x, [self.constant(group, x.dtype, name) for group in groups])
        array = array._replace(known=x)
        if x.size > 1 and x.dtype == np.int32:
            first, units = int(x.flat[0]), np.diag(np.minimum(x.shape, 2) - 1)
            steps = [int(x[tuple(unit)]) - first for unit in units]
            if (x == first + np.tensordot(steps, np.indices(x.shape), 1)).all():
                return array._replace(at=functools.partial(self.linear, first, steps))
        if x.size > 1 and (x == x.flat[0]).all():
            return array._replace(at=lambda _: self.constant(x.flat[0], x.dtype))
        return array

    def index(self) -> Value:
        return Value(np.dtype(np.int32), "variable", hint="k")

    def each(self, shape: Shape, visit: Callable[[Index], object], index: Index = ()) -> None:
        if not shape:
            visit(index)
        elif shape[0]:
            k = self.index()
            with self.inside("for", self.constant(shape[0] - 1), targets=[k]):
                self.each(shape[1:], visit, (*index, k))

    def _few(self, shape: Shape) -> list[Index]:
        return [tuple(map(self.constant, index)) for index in np.ndindex(shape)]

    def variables(self, like: Like, hint: str = "") -> Array:
        size, self.hint = math.prod(like.shape), hint or self.hint
        sizes = [size] if size > _FEW else [0] * size
        return self.in_cells(like, [self.variable(like.dtype, n) for n in sizes])

    def assign(self, target: Array, at: Element) -> Array:
        """Fill variables, and return them."""
        shape, cells = target.shape, target.cells or ()
        if math.prod(shape) > _FEW:
            self.each(shape, lambda i: self.set(cells[0], self.flat(shape, i), at(i)))
        else:
            for cell, index in zip(cells, self._few(shape), strict=True):
                self.set(cell, at(index))
        return target

    def copies(self, arrays: Sequence[Array]) -> list[Array]:
        return [self.assign(self.variables(x), x.at) for x in arrays]

    def stored(self, array: Array) -> Array:
        """The array, computed here and now for all later uses."""
        if array.cells is not None:
            return array
        if math.prod(array.shape) <= _FEW:
            return self.in_cells(array, list(map(array.at, self._few(array.shape))))
        return self.once(array.at, lambda: self.assign(self.variables(array), array.at))

    def fold(self, shape: Shape, start: Value, step: Callable[[Value, Index], Value]) -> Value:
        """What `step` makes of `start` over all indices."""
        if math.prod(shape) <= _FEW:
            return functools.reduce(step, self._few(shape), start)
        self.set(total := self.variable(start.dtype), start)
        self.each(shape, lambda index: self.set(total, step(total, index)))
        return total

    def rearranged(self, like: Like, sources: np.ndarray, operands: list[Array]) -> Array:
        """The elements that `sources` names, counting through all the operands in turn."""
        if sources.size > min(math.prod(x.shape) for x in operands):
            operands = list(map(self.stored, operands))
        parts, first = [], 0
        for x in operands:
            if size := math.prod(x.shape):
                places = np.unravel_index(np.clip(sources - first, 0, size - 1), (1, *x.shape))
                axes = [self.table(axis.astype(np.int32)) for axis in places[1:]]
                parts.append((self.table(sources >= first), x, axes))
            first += size

        def at(index: Index) -> Value:
            found = [x.at(tuple(axis.at(index) for axis in axes)) for _, x, axes in parts]
            for part, value in zip(parts[1:], found[1:], strict=True):
                found[0] = self.op("select", part[0].at(index), value, found[0])
            return found[0]

        return self.lazy(like, at, 1 + max(x.depth for x in operands))

    def window(
        self, shape: Shape, sizes: Shape, starts: Element, numbers: Any, index: Index
    ) -> tuple[Index, Value]:
        """Where an element of a gather or a scatter lies, and whether its window was in bounds."""
        spans, dropped, started, batched, batches = numbers
        batch = [i for axis, i in enumerate(index) if axis not in spans]
        kept = [axis for axis in range(len(shape)) if axis not in (*dropped, *batched)]
        place = dict.fromkeys(range(len(shape)), self.constant(0))
        place |= {axis: index[k] for axis, k in zip(kept, spans, strict=True)}
        place |= {axis: batch[k] for axis, k in zip(batched, batches, strict=True)}
        op, fits = self.op, self.constant(True, bool)
        for k, axis in enumerate(started):
            start = starts((*batch, self.constant(k)))
            held = op("min", op("max", start, 0), shape[axis] - sizes[axis])
            fits = op("and", fits, op("eq", start, held))
            place[axis] = op("add", place[axis], self.converted(held, np.int32))
        return tuple(place.values()), fits

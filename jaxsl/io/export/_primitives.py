"""What JAX's primitives on scalars and small arrays do, in terms of `SYNTAX`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxsl.io.export._arrays import Array, Arrays, Element, Index, Like, Shape, likes_of
from jaxsl.io.export._program import Value, storage
from jaxsl.io.export._syntax import TYPES, syntax

_MOVES = ("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze")
_MOVES_TOO = ("stack", "tile", "transpose", "unstack")
_TOTALS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_UPDATES = ("dynamic_update_slice", "scatter", "scatter_add", "scatter_mul", "scatter_sub")
_OF_FLAGS = {"add": "or", "max": "or", "mul": "and", "min": "and", "xor": "ne"}
_Parameters = dict[str, Any]


class Primitives(Arrays):
    def results(self, name: str, eqn: JaxprEqn, args: list[Array]) -> list[Array] | None:
        """The results of a primitive with no body; None if it cannot be printed."""
        p, likes = eqn.params, likes_of(eqn.outvars)
        if not all(isinstance(x.dtype, np.dtype) and storage(x.dtype).name in TYPES for x in likes):
            return None
        if name in _MOVES + _MOVES_TOO:
            # The primitive itself shows where it takes each element from.
            ends = np.cumsum([math.prod(x.shape) for x in args])
            runs = np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1])
            found = eqn.primitive.bind(*map(np.reshape, runs, [x.shape for x in args]), **p)
            sources = map(np.asarray, found if eqn.primitive.multiple_results else [found])
            return [self.rearranged(*pair, args) for pair in zip(likes, sources, strict=True)]
        if rule := self.pointwise(name, p, args[0].dtype.kind):
            return [self.mapped(likes[0], rule, args)]
        element = self._reducing(name, p, args, likes[0]) or self._indexing(name, p, args)
        return [self.stored(self.lazy(likes[0], element))] if element else None

    def pointwise(self, name: str, p: _Parameters, kind: str) -> Callable[..., Value] | None:
        """The function of one element of each operand, if the primitive is one."""
        op, own = self.op, _OF_FLAGS.get(name, name) if kind == "b" else name.removesuffix("_any")

        def power(x: Value, n: int) -> Value:
            if n in (0, 1):
                return x if n else self.constant(1, x.dtype)
            half = functools.partial(power, x)
            return op("div", 1, half(-n)) if n < 0 else op("mul", half(n // 2), half(n - n // 2))

        def choice(which: Value, found: Value, *others: Value) -> Value:
            for k, other in enumerate(others, 1):
                found = op("select", which if kind == "b" else op("eq", which, k), other, found)
            return found

        def horner(x: Value, first: Value, *rest: Value) -> Value:
            return op("add", op("mul", horner(x, *rest), x), first) if rest else first

        def divided(a: Value, b: Value) -> Value:  # A zero would stop the host.
            found = op(name, a, op("select", zero := op("eq", b, 0), 1, b))
            return op("select", zero, a if name == "rem" else -1, found)

        rules: dict[str, Callable[..., Value]] = {
            "convert_element_type": lambda x: self.converted(x, p["new_dtype"]),
            "select_n": choice,
            "polynomial": horner,
            "integer_pow": lambda x: power(x, p["y"]),
            "square": lambda x: power(x, 2),
            "one_minus_square": lambda x: op("mul", op("add", 1, x), op("sub", 1, x)),
            "exp_neg_sq": lambda x: op("exp", op("neg", power(x, 2))),
            "pow": lambda x, y: op("pow", x, self.converted(y, x.dtype)),
            "clamp": lambda low, x, high: op("min", op("max", x, low), high),
            "is_finite": lambda x: op("lt", op("abs", x), math.inf),
            "signbit": lambda x, *_: op("lt", op("copysign", 1, x) if kind == "f" else x, 0),
            "round": lambda x: op("rint" if p["rounding_method"] else "round", x),
            # These two sort NaN last.
            "le_to": lambda a, b: op("or", op("le", a, b), op("ne", b, b)),
            "lt_to": lambda a, b: op("and", op("not", op("ge", a, b)), op("eq", a, a)),
            **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: horner(b, c, a)),
            **dict.fromkeys(("div", "rem") * (kind == "i"), divided),
        }
        return rules.get(name) or (functools.partial(op, own) if syntax(own, kind) else None)

    def total(self, how: str, shape: Shape, dtype: np.dtype, term: Element) -> Value:
        how = _OF_FLAGS.get(how, how) if dtype.kind == "b" else how
        most = np.iinfo(dtype).max if dtype.kind == "i" else math.inf
        start = self.constant({"max": -most, "min": most}.get(how, how in ("mul", "and")), dtype)
        return self.fold(shape, start, lambda total, index: self.op(how, total, term(index)))

    def _reducing(self, name: str, p: _Parameters, args: list[Array], like: Like) -> Element | None:
        """An element of a total, a running total or a product of matrices."""
        op, dtype, x = self.op, storage(like.dtype), args[0]
        how = _TOTALS.get(name.removeprefix("reduce_").removeprefix("cum").removeprefix("arg"), "")

        def merged(x: Array, axes: Sequence[int], inner: Index, outer: Index) -> Value:
            given, rest = dict(zip(axes, inner, strict=True)), iter(outer)
            return x.at(tuple(given.get(k) or next(rest) for k in range(len(x.shape))))

        def reduced(index: Index) -> Value:
            shape = tuple(x.shape[k] for k in p["axes"])
            total = self.total(how, shape, x.dtype, lambda i: merged(x, p["axes"], i, index))

            def place(i: Index) -> Value:
                value = merged(x, p["axes"], i, index)
                hit = op("or", op("eq", value, total), op("ne", value, value))
                return self.converted(op("select", hit, i[0], shape[0]), dtype)

            return self.total("min", shape, dtype, place) if name.startswith("arg") else total

        def running(index: Index) -> Value:
            k, within = p["axis"], "ge" if p["reverse"] else "le"

            def term(i: Index) -> Value:
                value = merged(x, [k], i, index[:k] + index[k + 1 :])
                return op("select", op(within, i[0], index[k]), value, nothing)

            nothing = self.total(how, (0,), dtype, term)
            return self.total(how, (x.shape[k],), dtype, term)

        def product(index: Index) -> Value:
            (sum_x, sum_y), (each_x, each_y) = p["dimension_numbers"]
            n, middle = len(each_x), len(x.shape) - len(sum_x)

            def term(i: Index) -> Value:
                left = merged(x, (*each_x, *sum_x), index[:n] + i, index[n:middle])
                right = merged(y, (*each_y, *sum_y), index[:n] + i, index[middle:])
                return op("mul", self.converted(left, dtype), self.converted(right, dtype))

            return self.total("add", tuple(x.shape[k] for k in sum_x), dtype, term)

        if name == "dot_general" and dtype.kind != "b":
            x, y = map(self.stored, args)
            return product
        is_printable = "b" in (dtype.kind, x.dtype.kind) or syntax(how, x.dtype.kind)
        if not (how and is_printable and p.keys() & {"axes", "axis"}):
            return None
        return reduced if "axes" in p else running

    def _indexing(self, name: str, p: _Parameters, args: list[Array]) -> Element | None:
        """An element of an array that is read or updated at computed places."""
        name = name.replace("-", "_")
        is_custom = name == "scatter" and p["update_jaxpr"] is not None
        if name not in ("gather", "dynamic_slice", *_UPDATES) or is_custom:
            return None
        op, (x, *rest) = self.op, map(self.stored, args)
        axes, mode = range(len(x.shape)), getattr(p.get("mode"), "name", "CLIP")
        numbers, starts = p.get("dimension_numbers", (axes, (), axes, (), ())), rest[0].at
        if name.startswith("dynamic"):
            starts = lambda index: rest[index[-1].known - len(axes)].at(())  # noqa: E731

        def read(index: Index) -> Value:
            place, fits = self.window(x.shape, p["slice_sizes"], starts, numbers, index)
            found = x.at(place)
            return op("select", fits, found, p["fill_value"]) if mode == "FILL_OR_DROP" else found

        def updated(index: Index) -> Value:
            new, how = rest[name.startswith("scatter")], name.partition("scatter_")[2]
            spans = (new.shape[k] for k in numbers[0])
            sizes = tuple(1 if k in (*numbers[1], *numbers[3]) else next(spans) for k in axes)

            def step(old: Value, i: Index) -> Value:
                place, fits = self.window(x.shape, sizes, starts, numbers, i)
                hit = op("eq", self.flat(x.shape, place), self.flat(x.shape, index))
                changed = op(how, old, new.at(i)) if how else new.at(i)
                return op("select", hit if mode == "CLIP" else op("and", hit, fits), changed, old)

            return self.fold(new.shape, x.at(index), step)

        return updated if name in _UPDATES else read

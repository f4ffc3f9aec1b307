"""What JAX's primitives on scalars and small arrays do, in terms of `SYNTAX`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from jaxsl.io.export._arrays import Array, Arrays, Index
from jaxsl.io.export._program import Value, storage
from jaxsl.io.export._syntax import TYPES, syntax

_MOVES = """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose
unstack""".split()  # noqa: SIM905
_FOLDS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and_", "or": "or_"}
_RENAMED = {"and": "and_", "or": "or_", "not": "not_", "xor": "ne", "add_any": "add"}
_OF_FLAGS = {"add": "or_", "max": "or_", "mul": "and_", "min": "and_"}


class Primitives(Arrays):
    def results(self, name: str, eqn: JaxprEqn, args: list[Array]) -> list[Array] | None:
        """The results of a primitive with no body; None if it cannot be printed."""
        p, likes = eqn.params, [x.aval for x in eqn.outvars]
        if any(str(x.dtype)[:3] == "key" or storage(x.dtype).name not in TYPES for x in likes):
            return None
        if name in _MOVES:
            # The primitive itself shows where it takes each element from.
            ends = np.cumsum([math.prod(x.shape) for x in args])
            runs = np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1])
            found = eqn.primitive.bind(*map(np.reshape, runs, [x.shape for x in args]), **p)
            sources = map(np.asarray, found if eqn.primitive.multiple_results else [found])
            return [self.rearranged(*pair, args) for pair in zip(likes, sources, strict=True)]
        if rule := self.pointwise(name, p, args, likes[0]):
            hint, size = self.hint, math.prod(likes[0].shape)
            args = [self.stored(x) if math.prod(x.shape) < size else x for x in args]

            def at(index: Index) -> Value:
                own = [zip(index, x.shape, strict=False) for x in args]
                places = [tuple(i if n > 1 else self.constant(0) for i, n in x) for x in own]
                values = [x.at(place) for x, place in zip(args, places, strict=True)]
                self.hint = hint
                return rule(*values)

            return [self.lazy(likes[0], at, 1 + max(x.depth for x in args))]
        element = self._reducing(name, p, args, likes[0]) or self._indexing(name, p, args, likes[0])
        return element and [self.stored(self.lazy(likes[0], element))]

    def pointwise(self, name: str, p: Any, args: list[Array], like: Any) -> Any:
        """The function of one element of each operand, if the primitive is one."""
        op, kind = self.op, args[0].dtype.kind if args else ""

        def power(x: Value, n: int) -> Value:
            if n < 2:
                return (
                    op("div", 1, power(x, -n)) if n < 0 else x if n else self.constant(1, x.dtype)
                )
            return op("mul", power(x, n // 2), power(x, n - n // 2))

        def choice(which: Value, found: Value, *others: Value) -> Value:
            for k, other in enumerate(others, 1):
                found = op("select", which if kind == "b" else op("eq", which, k), other, found)
            return found

        def divided(a: Value, b: Value) -> Value:  # A zero would stop the host.
            zero = op("eq", b, 0)
            return op(
                "select", zero, a if name == "rem" else -1, op(name, a, op("select", zero, 1, b))
            )

        rules: dict[str, Callable[..., Value]] = {
            "convert_element_type": lambda x: self.converted(x, like.dtype),
            "select_n": choice,
            "integer_pow": lambda x: power(x, p["y"]),
            "square": lambda x: power(x, 2),
            "pow": lambda x, y: op("pow", x, self.converted(y, x.dtype)),
            "clamp": lambda low, x, high: op("min", op("max", x, low), high),
            "is_finite": lambda x: op("lt", op("abs", x), math.inf),
            "signbit": lambda x: op("lt", op("copysign", 1, x) if kind == "f" else x, 0),
            "round": lambda x: op("rint" if p["rounding_method"] else "round", x),
            # These sort NaN last.
            "le_to": lambda a, b: op("or_", op("le", a, b), op("ne", b, b)),
            "lt_to": lambda a, b: op("and_", op("not_", op("ge", a, b)), op("eq", a, a)),
        } | dict.fromkeys(("div", "rem") * (kind == "i"), divided)
        own = _OF_FLAGS.get(name, name) if kind == "b" else name
        own = _RENAMED.get(own, own) if kind == "b" or name == "add_any" else own
        is_plain = syntax(own, kind) and name not in ("real", "integer")
        return rules.get(name) or (functools.partial(op, own) if is_plain else None)

    def _total(self, op: str, shape: tuple[int, ...], dtype: np.dtype, term: Callable) -> Value:
        op = _OF_FLAGS.get(op, op) if dtype.kind == "b" else op
        most = np.iinfo(dtype).max if dtype.kind == "i" else math.inf
        start = self.constant({"max": -most, "min": most}.get(op, op in ("mul", "and_")), dtype)
        return self.fold(shape, start, lambda total, index: self.op(op, total, term(index)))

    def _reducing(self, name: str, p: Any, args: list[Array], like: Any) -> Any:
        """An element of a sum, a running sum or a product of matrices, by its index."""
        op, dtype = self.op, storage(like.dtype)
        how = _FOLDS.get(name.removeprefix("reduce_").removeprefix("cum").removeprefix("arg"), "")

        def merged(x: Array, axes: Any, inner: Index, outer: Index) -> Value:
            given, rest = dict(zip(axes, inner, strict=True)), iter(outer)
            return x.at(tuple(given.get(k) or next(rest) for k in range(len(x.shape))))

        def reduced(index: Index) -> Value:
            x, shape = args[0], tuple(args[0].shape[k] for k in p["axes"])
            total = self._total(how, shape, x.dtype, lambda i: merged(x, p["axes"], i, index))

            def place(i: Index) -> Value:
                value = merged(x, p["axes"], i, index)
                hit = op("or_", op("eq", value, total), op("ne", value, value))
                return self.converted(op("select", hit, i[0], shape[0]), dtype)

            return self._total("min", shape, dtype, place) if name.startswith("arg") else total

        def running(index: Index) -> Value:
            k, within = p["axis"], "ge" if p["reverse"] else "le"

            def step(total: Value, i: Index) -> Value:
                more = op(how, total, args[0].at((*index[:k], *i, *index[k + 1 :])))
                return op("select", op(within, i[0], index[k]), more, total)

            return self.fold((like.shape[k],), self._total(how, (0,), dtype, step), step)

        def product(index: Index) -> Value:
            (a, b), ((sum_a, sum_b), (each_a, each_b)) = args, p["dimension_numbers"]
            n, middle = len(each_a), len(a.shape) - len(sum_a)

            def term(i: Index) -> Value:
                left = merged(a, (*each_a, *sum_a), index[:n] + i, index[n:middle])
                right = merged(b, (*each_b, *sum_b), index[:n] + i, index[middle:])
                return op("mul", self.converted(left, dtype), self.converted(right, dtype))

            return self._total("add", tuple(a.shape[k] for k in sum_a), dtype, term)

        if name == "dot_general" or (how and "axis" in p):
            args = list(map(self.stored, args))
            return None if dtype.kind == "b" else running if how else product
        return reduced if "axes" in p and syntax(how, args[0].dtype.kind) else None

    def _indexing(self, name: str, p: Any, args: list[Array], like: Any) -> Any:
        """An element of an array that is read or updated at computed places, by its index."""
        how = {
            "scatter": "",
            "scatter-add": "add",
            "scatter_add": "add",
            "dynamic_update_slice": "",
        }
        if name not in ("gather", "dynamic_slice", *how):
            return None
        op, (x, *rest) = self.op, map(self.stored, args)
        axes, new = (
            tuple(range(len(x.shape))),
            rest[name != "dynamic_update_slice"] if name in how else x,
        )
        numbers = p.get("dimension_numbers", (axes, (), axes, (), ()))
        starts = rest[0]
        if name.startswith("dynamic"):
            cells = [y.at(()) for y in rest[len(rest) - len(axes) :]]
            starts = starts._replace(at=lambda index: cells[index[-1].known])
        clips = p.get("mode") != GatherScatterMode.FILL_OR_DROP

        def read(index: Index) -> Value:
            place, fits = self.window(x.shape, p["slice_sizes"], starts, numbers, index)
            return x.at(place) if clips else op("select", fits, x.at(place), p["fill_value"])

        def updated(index: Index) -> Value:
            spans = (new.shape[k] for k in numbers[0])
            sizes = tuple(1 if k in (*numbers[1], *numbers[3]) else next(spans) for k in axes)

            def step(old: Value, i: Index) -> Value:
                place, fits = self.window(x.shape, sizes, starts, numbers, i)
                hit = op("eq", self.flat(x.shape, place), self.flat(x.shape, index))
                hit = (
                    hit
                    if p.get("mode", "clip") in ("clip", GatherScatterMode.CLIP)
                    else op("and_", hit, fits)
                )
                return op("select", hit, op("add", old, new.at(i)) if how[name] else new.at(i), old)

            return self.fold(new.shape, x.at(index), step)

        # `.at[].apply` is a scatter too, but with a function of its own.
        return (
            read
            if name not in how
            else None
            if p.get("update_jaxpr") and not how[name]
            else updated
        )

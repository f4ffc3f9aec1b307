"""Routines of scalar statements. Nothing is computed that is known, repeated or never used."""

import collections
import contextlib
import dataclasses
import itertools
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_ARITHMETIC = ("add", "sub", "mul", "div", "neg", "to_real")
_OWN: dict[str, Any] = {"to_real": np.asarray, "to_integer": np.asarray, "read": operator.getitem}


@dataclasses.dataclass(eq=False)
class Value:
    """A "literal", a "constant" with a name, a "variable", or an operation on other values."""

    dtype: np.dtype
    op: str
    args: tuple["Value", ...] = ()
    known: Any = None  # This is the number or the table, unless it depends on the point.
    hint: str = ""
    size: int = 0  # This is 0 for a scalar.


class Statement(NamedTuple):
    """One of `STATEMENTS`. It stays in the program if its body does, or one of its targets."""

    op: str
    targets: Sequence[Value] = ()
    args: Sequence[Value] = ()
    body: Sequence["Statement"] = ()
    routine: Any = None


@dataclasses.dataclass(eq=False)
class Routine:
    name: str
    inputs: list[Value]
    outputs: list[Value]
    body: Sequence[Statement]
    versions: dict[tuple[bool, ...], "Routine"] = dataclasses.field(default_factory=dict)

    def only(self, wanted: tuple[bool, ...]) -> "Routine":
        """The routine with no more statements and inputs than some of its outputs need."""
        if wanted not in self.versions:
            outputs = [x for x, keep in zip(self.outputs, wanted, strict=True) if keep]
            live, count = set(outputs), -1
            while count < len(live):  # A loop's end can bring its start to life.
                count, body = len(live), _needed(self.body, live)
            inputs = [x for x in self.inputs if x in live]
            self.versions[wanted] = Routine(self.name, inputs, outputs, body)
        return self.versions[wanted]


def _needed(block: Sequence[Statement], live: set[Value]) -> list[Statement]:
    kept = []
    for s in reversed(block):
        if (body := _needed(s.body, live)) or not live.isdisjoint(s.targets):
            if s.op == "call":
                part = s.routine.only(tuple(x in live for x in s.targets))
                args = map(
                    dict(zip(s.routine.inputs, s.args, strict=True)).__getitem__, part.inputs
                )
                s = Statement("call", [x for x in s.targets if x in live], list(args), (), part)
            live.update(s.args)
            kept.append(s._replace(body=body))
    return kept[::-1]


def storage(dtype: Any) -> np.dtype:
    """The type that holds a JAX type's values. Integers are signed, and of 32 or 64 bits."""
    dtype = np.dtype(bool if jax.dtypes.issubdtype(dtype, jax.dtypes.extended) else dtype)
    return np.promote_types(dtype, np.int32) if dtype.kind in "iu" else dtype


class Builder:
    """Adds statements to the block at hand. New values are named after `hint`."""

    def __init__(self) -> None:
        self.block: list[Statement] = []
        self.seen: collections.ChainMap[Hashable, Any] = collections.ChainMap()
        self.constants: dict[Hashable, Value] = {}
        self.hint = "x"

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What `make` gave for this key in this block or one around it, or else gives now."""
        if (found := self.seen.get(key)) is None:
            found = self.seen[key] = make()
        return found

    @contextlib.contextmanager
    def inside(self, op: str, *args: Value, targets: Sequence[Value] = ()) -> Iterator[list]:
        """Build the body of a statement, or that of a "routine", which sees nothing outside."""
        outer, self.block = (self.block, self.seen), []
        self.seen = collections.ChainMap() if op == "routine" else self.seen.new_child()
        yield (body := self.block)
        self.block, self.seen = outer
        self.block += [Statement(op, targets, args, body)] * (op != "routine")

    def constant(self, number: Any, dtype: DTypeLike = np.int32, name: str = "") -> Value:
        known = np.asarray(number).astype(storage(dtype))[()]
        op, size = "constant" if name else "literal", known.ndim and known.size
        value = Value(known.dtype, op, (), known, name, size)
        return self.constants.setdefault((known.dtype, known.tobytes(), size or name), value)

    def variable(self, dtype: DTypeLike, size: int = 0) -> Value:
        return Value(storage(dtype), "variable", hint=self.hint, size=size)

    def set(self, target: Value, *place_and_value: Value) -> None:
        self.block.append(Statement("store" if target.size else "set", [target], place_and_value))

    def op(self, name: str, *given: Value | float, dtype: DTypeLike | None = None) -> Value:
        """An operation of `SYNTAX`. Python's numbers take the type of the last value."""
        like = [x for x in given if isinstance(x, Value)][-1].dtype
        args = tuple(x if isinstance(x, Value) else self.constant(x, like) for x in given)
        result = storage(dtype or (bool if name in _COMPARISONS else like))
        if simpler := _simplified(name, *args):
            return simpler
        if name in _COMPARISONS and args[0] is args[1] and like.kind != "f":
            return self.constant(getattr(operator, name)(0, 0), bool)
        if all(x.known is not None for x in args):
            return self._folded(name, args, result)

        def let() -> Value:
            value = Value(result, name, args, hint=self.hint)
            self.block.append(Statement("let", [value], args))
            return value

        return self.once((name, result, args), let)

    def _folded(self, name: str, args: tuple[Value, ...], dtype: np.dtype) -> Value:
        homes = itertools.product((operator, jax.lax, np), (name, f"{name}_"))
        function = _OWN.get(name) or next(getattr(*x) for x in homes if hasattr(*x))
        with np.errstate(all="ignore"):
            value = self.constant(function(*(x.known for x in args)), dtype)
        # A little arithmetic on constants is left to the compiler, so that their names show.
        is_short = not any(y.args for x in args for y in x.args)
        is_named = name in _ARITHMETIC and any(x.op != "literal" for x in args)
        if is_named and is_short and dtype.kind == "f" and 1e-30 < abs(value.known) < 1e30:
            named = Value(dtype, name, args, value.known)
            return self.constants.setdefault((name, dtype, args), named)
        return value

    def converted(self, x: Value, dtype: DTypeLike) -> Value:
        """As in JAX, a real beyond the integers becomes the nearest of them, and NaN becomes 0."""
        op, dtype = self.op, storage(dtype)
        if dtype == x.dtype:
            return x
        if dtype.kind == "b":
            return op("ne", x, 0)
        if x.dtype.kind == "b":
            return op("select", x, self.constant(1, dtype), 0)
        if (x.dtype.kind, dtype.kind) != ("f", "i"):
            return op("to_real" if dtype.kind == "f" else "to_integer", x, dtype=dtype)
        most = self.constant(np.iinfo(dtype).max, dtype)
        fits = op("select", op("lt", op("abs", x), float(most.known)), x, 0)
        whole = op(
            "select", op("ge", x, float(most.known)), most, op("to_integer", fits, dtype=dtype)
        )
        return op("select", op("le", x, -float(most.known)), op("neg", most), whole)


def _simplified(name: str, *args: Value) -> Value | None:
    """The operand that an operation equals, if it does for all values."""
    if name == "select" and (args[0].known is not None or args[1] is args[2]):
        return args[1] if args[0].known else args[2]
    for x, other in (args, args[::-1]) if name in ("add", "mul", "and", "or") else ():
        if x.op == "literal" and x.known == (name in ("mul", "and")):
            return other
        if x.op == "literal" and x.dtype.kind == "b":
            return x
    return None

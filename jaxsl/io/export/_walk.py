"""From a jaxpr to routines: calls, loops and choices, and the names that the program uses."""

import functools
import linecache
import os
import re
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.extend.source_info_util import summarize

from jaxsl._core.errors import InputError
from jaxsl.io.export._arrays import Array, Index, cells_of, likes_of
from jaxsl.io.export._primitives import Primitives
from jaxsl.io.export._program import Routine, Statement, Value

_JAX, JAXSL = f"{Path(jax.__file__).parent}{os.sep}", f"{Path(__file__).parents[2]}{os.sep}"
_SAME = ("copy", "device_put", "name", "optimization_barrier", "stage", "stop_gradient")
_WRAPPERS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")
_FROM_BITS = ("signbit", "exp_neg_sq")  # JAX computes these from a number's bits.
_DEEPEST = 40  # A longer chain of lazy arrays could exhaust Python's stack.


def jaxs_function(eqn: JaxprEqn) -> str:
    """The name of the function that an equation calls, if it is JAX's own, as `jnp.where` is."""
    if eqn.primitive.name not in ("jit", "custom_jvp_call"):
        return ""
    source = (eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]).jaxpr.debug_info.func_src_info
    return source.split()[0].lstrip("_") if _JAX in source else ""


def refusal(name: str, trail: Sequence[JaxprEqn], reason: str) -> InputError:
    """It gives the innermost line outside jaxsl that led to the last of these nested equations."""
    lines = [x for eqn in trail for x in summarize(eqn.source_info, 200).splitlines()]
    line = next((x for x in lines[::-1] if not x.startswith(JAXSL)), "an unknown line")
    return InputError(f"the primitive `{name}` at {line} {reason}")


def _hint(eqn: JaxprEqn) -> str:
    """The name that the equation's line of Python assigns to, or else that of its function."""
    if not (place := re.fullmatch(r"(.*?):(\d+)\S* \((.*)\)", summarize(eqn.source_info))):
        return ""
    assigned = re.match(r"\s*(\w+)(?: [-+*&|]?= |=)", linecache.getline(place[1], int(place[2])))
    return assigned[1] if assigned else re.sub(r"\.?<\w+>", "", place[3]).rpartition(".")[2]


def _argument(path: str | None) -> str:
    """stable_beta_m for the argument dynamic['closure'].stable.beta_m; nothing for x[0]."""
    words = [x for x in re.findall(r"\w+", path or "") if x not in ("dynamic", "self", "closure")]
    return "_".join(words[-2:]) if words and not words[-1].isdigit() else ""


class Walk(Primitives):
    def __init__(self) -> None:
        super().__init__()
        self.routines: dict[Hashable, tuple[Routine, list[Array]]] = {}
        self.trail: list[JaxprEqn] = []  # These enclose the equation at hand.

    def run(self, closed: Any, args: Sequence[Array]) -> list[Array]:
        """The results of a jaxpr, whose statements go to the block at hand."""
        jaxpr, trail = getattr(closed, "jaxpr", closed), self.trail
        given = [*map(self.table, getattr(closed, "consts", ())), *args]
        found = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(x: Any) -> Array:
            is_literal = isinstance(x, Literal)
            return self.table(np.asarray(x.val, x.aval.dtype)) if is_literal else found[x]

        for eqn in jaxpr.eqns:
            if not (trail and jaxs_function(trail[-1])):
                self.trail, self.hint = [*trail, eqn], _hint(eqn)
            operands = list(map(read, eqn.invars))
            key = (
                eqn.primitive,
                *eqn.params.items(),
                *((x.shape, x.cells or x.at) for x in operands),
            )
            results = self.once(key, functools.partial(self._step, eqn, operands))
            for name, x in zip(eqn.outvars, results, strict=True):
                found[name] = self.stored(x) if not x.shape or x.depth > _DEEPEST else x
        self.trail = trail
        return list(map(read, jaxpr.outvars))

    def _step(self, eqn: JaxprEqn, args: list[Array]) -> list[Array]:
        p, own, is_known = eqn.params, jaxs_function(eqn), all(x.known is not None for x in args)
        name = own if own in _FROM_BITS else eqn.primitive.name
        if name in _SAME:
            return args
        if name == "platform_index":
            suits = [x is None or "cpu" in x for x in p["platforms"]]
            return [self.table(np.int32(suits.index(True)))]
        if name == "jit" and not (is_known or own):
            return self.call(p["name"], p["jaxpr"], args, p["jaxpr"].jaxpr.debug_info.arg_names)
        if name in _WRAPPERS:
            return self.run(p.get("jaxpr") or p["call_jaxpr"], args)
        # Known real scalars go through `op`, which keeps their names. JAX computes all else.
        are_reals = args and all(not x.shape and x.cells and x.dtype.kind in "fb" for x in args)
        is_named = name in ("cond", *_FROM_BITS) or (are_reals and self.pointwise(name, p, "f"))
        if is_known and not (is_named or eqn.effects):
            pairs = zip(args, likes_of(eqn.invars), strict=True)
            given = [x.known.astype(v.dtype) if x.cells else x.known for x, v in pairs]
            known = eqn.primitive.bind(*given, **p)
            return list(map(self.table, known if eqn.primitive.multiple_results else [known]))
        if name in ("cond", "while", "scan"):
            return getattr(self, f"_{name}")(eqn, list(map(self.stored, args)))
        if args and not eqn.effects and (found := self.results(name, eqn, args)):
            return found
        error = refusal(name, self.trail, "cannot be printed as C or Fortran; write it another way")
        if eqn.effects:
            raise error
        # It is refused only if the results turn out to need it.
        found = list(map(self.variables, likes_of(eqn.outvars)))
        self.block.append(Statement("refused", cells_of(found), routine=error))
        return found

    def call(self, name: str, closed: ClosedJaxpr, args: list[Array], paths: Any) -> list[Array]:
        """Each function becomes a routine, once for each set of known arguments."""
        names, args = list(map(_argument, paths or [""] * len(args))), list(map(self.stored, args))
        for k, x in enumerate(args):
            if x.known is not None and all(c.op == "literal" for c in x.cells or ()):
                args[k] = self.table(x.known, names[k] * (getattr(x.dtype, "kind", "") == "f"))
        key = closed, *(None if x.known is None else x.cells or x.at for x in args)
        if key not in self.routines:
            self.routines[key] = self._routine(name, closed, args, names)
        routine, results = self.routines[key]
        given = cells_of([x for x in args if x.known is None])
        targets = [Value(x.dtype, "variable", hint=x.hint, size=x.size) for x in routine.outputs]
        self.block.append(Statement("call", targets, given, routine=routine))
        ours = dict(zip(routine.inputs + routine.outputs, given + targets, strict=True))
        return [
            self.in_cells(x, [ours[c] for c in cells_of([x])]) if x.known is None else x
            for x in results
        ]

    def _routine(
        self, name: str, closed: ClosedJaxpr, args: list[Array], names: list[str]
    ) -> tuple[Routine, list[Array]]:
        """The routine and its results. Those that are known, or are inputs, need no output."""
        pairs = zip(args, names, strict=True)
        inner = [self.variables(x, own) if x.known is None else x for x, own in pairs]
        inputs = cells_of([x for x in inner if x.known is None])
        with self.inside("routine") as body:
            found, outputs = list(map(self.stored, self.run(closed, inner))), {}
            for x in found:
                if x.known is None and not set(cells := cells_of([x])) <= set(inputs):
                    outputs[x.cells] = self.assign(self.variables(x, cells[0].hint), x.at)
        routine = Routine(name, inputs, cells_of(list(outputs.values())), body)
        return routine, [outputs.get(x.cells, x)._replace(shape=x.shape) for x in found]

    def _cond(self, eqn: JaxprEqn, args: list[Array]) -> list[Array]:
        which, branches = args[0].at(()), eqn.params["branches"]
        if which.known is not None:
            return self.run(branches[which.known], args[1:])
        found = self.copies([self.table(np.zeros(x.shape, x.dtype)) for x in likes_of(eqn.outvars)])
        for k, branch in enumerate(branches):
            with self.inside("if", self.op("eq", which, k)):
                for target, x in zip(found, self.run(branch, args[1:]), strict=True):
                    self.assign(target, x.at)
        return found

    def _update(self, state: list[Array], new: Sequence[Array]) -> None:
        """Give a loop its next state, all of which is computed before any is changed."""
        for old, x in zip(state, self.copies(new), strict=True):
            self.assign(old, x.at)

    def _while(self, eqn: JaxprEqn, args: list[Array]) -> list[Array]:
        p, op = eqn.params, self.op
        first, last = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        state = self.copies(args[last:])
        with self.inside("while") as body:
            flags = self.stored(self.run(p["cond_jaxpr"], args[:first] + state)[0])
            goes_on = self.total("or", flags.shape, flags.dtype, flags.at)
            self.block.append(Statement("exit", cells_of(state), [op("not", goes_on)]))
            new = self.run(p["body_jaxpr"], args[first:last] + state)
            if flags.shape:  # Under `vmap`, a member whose flag is off keeps its state.
                choose, pairs = functools.partial(op, "select"), zip(new, state, strict=True)
                new = [self.mapped(old, choose, [flags, x, old]) for x, old in pairs]
            self._update(state, new := list(map(self.stored, new)))
        # A loop that only counts is printed with its count, so that it is seen to end.
        counter, end = goes_on.args if goes_on.op == "lt" else (goes_on, goes_on)
        for start, old, following in zip(args[last:], state, new, strict=True):
            step = following.at(()) if old.cells == (counter,) else counter
            counts = step.op == "add" and step.args == (counter, self.constant(1, counter.dtype))
            is_known = start.known is not None and end.known is not None
            if counts and is_known and counter.dtype.kind == "i" and end.known < 2**30:
                turns = int(end.known) - int(start.known)
                kept = [s for s in body if s.op != "exit" and turns > 0]
                self.block[-1] = Statement("for", [self.index()], [self.constant(turns - 1)], kept)
        return state

    def _scan(self, eqn: JaxprEqn, args: list[Array]) -> list[Array]:
        p = eqn.params
        # JAX 0.10 gives the counts, and later releases the trees.
        counts = (p["num_consts"], p["num_carry"]) if "num_carry" in p else None
        first, count = counts or map(len, p["ft_in"].unpack()[:2])
        state, likes = self.copies(args[first : first + count]), likes_of(eqn.outvars[count:])
        stacks = [(x, self.variable(x.dtype, max(x.size, 1))) for x in likes]

        def turn(index: Index) -> None:
            k = self.op("sub", p["length"] - 1, index[0]) if p["reverse"] else index[0]

            def row(x: Array) -> Array:
                return self.stored(Array(x.shape[1:], x.dtype, lambda i: x.at((k, *i))))

            def keep(like: Array, cell: Value, x: Array, i: Index) -> None:
                self.set(cell, self.flat(like.shape, (k, *i)), x.at(i))

            found = self.run(p["jaxpr"], [*args[:first], *state, *map(row, args[first + count :])])
            for stack, x in zip(stacks, found[count:], strict=True):
                self.each(x.shape, functools.partial(keep, *stack, x))
            self._update(state, found[:count])

        self.each((p["length"],), turn)
        return state + [self.in_cells(like, [cell])._replace(cells=None) for like, cell in stacks]

"""From a jaxpr to routines: calls, loops and choices, and the names that the program uses."""

import linecache
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jax.extend.source_info_util import summarize

from jaxsl._core.errors import InputError
from jaxsl.io.export._arrays import Array, Index
from jaxsl.io.export._primitives import Primitives
from jaxsl.io.export._program import Routine, Statement, Value

_JAX, JAXSL = f"{Path(jax.__file__).parent}{os.sep}", f"{Path(__file__).parents[2]}{os.sep}"
_SAME = ("copy", "name", "optimization_barrier", "stop_gradient")
_WRAPPERS = ("jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call")
_DEEPEST = 40  # A longer chain of lazy arrays could exhaust Python's stack.


def is_jaxs(eqn: JaxprEqn) -> bool:
    """Whether it calls one of JAX's own compiled functions, such as `jnp.where`."""
    is_call = eqn.primitive.name == "jit"
    return is_call and _JAX in str(eqn.params["jaxpr"].jaxpr.debug_info.func_src_info)


def refusal(name: str, trail: Sequence[JaxprEqn], reason: str) -> InputError:
    """It gives the innermost line outside jaxsl that led to the last of these nested equations."""
    lines = [x for eqn in trail for x in summarize(eqn.source_info, 200).splitlines()]
    line = next((x for x in lines[::-1] if not x.startswith(JAXSL)), "an unknown line")
    return InputError(f"the primitive `{name}` at {line} {reason}")


def _hint(eqn: JaxprEqn) -> str:
    """The name that the equation's line of Python assigns to, or else that of its function."""
    if not (place := re.fullmatch(r"(.*?):(\d+)\S* \((.*)\)", summarize(eqn.source_info))):
        return "x"
    assigned = re.match(r"\s*(\w+)(?: [-+*&|]?= |=)", linecache.getline(place[1], int(place[2])))
    return assigned[1] if assigned else re.sub(r"\.?<\w+>", "", place[3]).rpartition(".")[2]


def _constants_name(path: str) -> str:
    """stable_beta_m for the argument dynamic['closure'].stable.beta_m; none for x[0]."""
    words = [x for x in re.findall(r"\w+", path) if x not in ("dynamic", "self", "closure")]
    return "_".join(words[-2:]) if words and not words[-1].isdigit() else ""


class Walk(Primitives):
    def __init__(self) -> None:
        super().__init__()
        self.routines: dict[Any, tuple[Routine, list[Array]]] = {}
        self.trail: list[JaxprEqn] = []  # These enclose the equation at hand.

    def known(self, x: Any) -> Array:
        is_key = eqx.is_array(x) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        return (
            Array(x.shape, x.dtype, lambda _: self.constant(0), x, ()) if is_key else self.table(x)
        )

    def run(self, closed: Any, args: Sequence[Array]) -> list[Array]:
        """The results of a jaxpr, whose statements go to the block at hand."""
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        given = [*map(self.known, constants), *args]
        found = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(x: Any) -> Array:
            is_literal = isinstance(x, Literal)
            return self.table(np.asarray(x.val, x.aval.dtype)) if is_literal else found[x]

        trail = self.trail
        for eqn in jaxpr.eqns:
            if not (trail and is_jaxs(trail[-1])):
                self.trail, self.hint = [*trail, eqn], _hint(eqn)
            for name, x in zip(
                eqn.outvars, self._step(eqn, list(map(read, eqn.invars))), strict=True
            ):
                found[name] = self.stored(x) if not x.shape or x.depth > _DEEPEST else x
        self.trail = trail
        return list(map(read, jaxpr.outvars))

    def _step(self, eqn: JaxprEqn, args: list[Array]) -> list[Array]:
        name, p, is_known = eqn.primitive.name, eqn.params, all(x.known is not None for x in args)
        if name in _SAME:
            return args
        if name == "platform_index":
            return [
                self.table(
                    np.int32(next(k for k, x in enumerate(p["platforms"]) if not x or "cpu" in x))
                )
            ]
        if name == "jit" and not is_known and not is_jaxs(eqn):
            return self.call(p["name"], p["jaxpr"], args, p["jaxpr"].jaxpr.debug_info.arg_names)
        if name == "jit" and is_jaxs(eqn) and p["name"] == "signbit":
            name = "signbit"  # JAX finds it from the bits.
        if name in _WRAPPERS:
            return self.run(p.get("jaxpr") or p["call_jaxpr"], args)
        is_real = args and all(not x.aval.shape and x.aval.dtype.kind in "fb" for x in eqn.invars)
        is_real = is_real and eqn.outvars and self.pointwise(name, p, args, eqn.outvars[0].aval)
        if is_known and not is_real and not eqn.effects and name not in ("signbit", "cond"):
            return self._evaluated(eqn, args)
        if name in ("cond", "while", "scan"):
            return getattr(self, f"_{name}")(eqn, list(map(self.stored, args)))
        if found := not eqn.effects and self.results(name, eqn, args):
            return found
        error = refusal(name, self.trail, "cannot be printed as C or Fortran; write it another way")
        if eqn.effects:
            raise error
        # It is refused only if the results turn out to need it.
        found = [self.variables(x.aval) for x in eqn.outvars]
        cells = [cell for x in found for cell in x.cells or ()]
        self.block.append(Statement("refused", cells, routine=error))
        return found

    def _evaluated(self, eqn: JaxprEqn, args: list[Array]) -> list[Array]:
        given = [
            x.known.astype(v.aval.dtype) if x.cells else x.known
            for x, v in zip(args, eqn.invars, strict=True)
        ]
        found = eqn.primitive.bind(*given, **eqn.params)
        return list(map(self.known, found if eqn.primitive.multiple_results else [found]))

    def call(self, name: str, closed: Any, args: list[Array], paths: Any) -> list[Array]:
        """Each function becomes a routine, once for each set of known arguments."""
        paths = paths or [""] * len(args)
        args = list(map(self.stored, args))
        for k, (x, path) in enumerate(zip(args, paths, strict=True)):
            if (
                x.known is not None
                and x.dtype.kind == "f"
                and (x.shape or x.at(()).op == "literal")
            ):
                args[k] = self.table(x.known, _constants_name(path or ""))
        key = closed, *(None if x.known is None else x.cells or id(x) for x in args)
        if key not in self.routines:
            self.routines[key] = self._routine(name, closed, args, paths)
        routine, results = self.routines[key]
        given = tuple(cell for x in args if x.known is None for cell in x.cells or ())

        def call() -> dict[Value, Value]:
            targets = [
                Value(x.dtype, "variable", hint=x.hint, size=x.size) for x in routine.outputs
            ]
            self.block.append(Statement("call", targets, given, routine=routine))
            return dict(zip([*routine.inputs, *routine.outputs], [*given, *targets], strict=True))

        ours = self.once((routine, given), call)
        return [
            x if x.known is not None else self.in_cells(x, [ours.get(c, c) for c in x.cells or ()])
            for x in results
        ]

    def _routine(
        self, name: str, closed: Any, args: list[Array], paths: Any
    ) -> tuple[Routine, list[Array]]:
        inner, inputs, outputs, results = [], [], {}, []
        for x, path in zip(args, paths, strict=True):
            self.hint = _constants_name(path or "")
            inner.append(self.variables(x) if x.known is None else x)
            inputs += inner[-1].cells if x.known is None else ()
        with self.inside("routine") as body:
            for x in self.run(closed, inner):
                x = self.stored(x)
                if x.known is None and not set(x.cells) <= set(inputs):
                    self.hint = x.cells[0].hint
                    x = outputs[x.cells] = outputs.get(x.cells) or self.assign(
                        self.variables(x), x.at
                    )
                results.append(x)
        return Routine(name, inputs, [c for x in outputs.values() for c in x.cells], body), results

    def copies(self, arrays: Sequence[Array]) -> list[Array]:
        return [self.assign(self.variables(x), x.at) for x in arrays]

    def _update(self, state: list[Array], new: Sequence[Array]) -> None:
        """Give a loop its next state, all of which is computed before any is changed."""
        for old, x in zip(state, self.copies(new), strict=True):
            self.assign(old, x.at)

    def _cond(self, eqn: JaxprEqn, args: list[Array]) -> list[Array]:
        which, branches = args[0].at(()), eqn.params["branches"]
        if which.known is not None:
            return self.run(branches[which.known], args[1:])
        found = self.copies([self.table(np.zeros(x.aval.shape, x.aval.dtype)) for x in eqn.outvars])
        for k, branch in enumerate(branches):
            with self.inside("if", self.op("eq", which, k)):
                for target, x in zip(found, self.run(branch, args[1:]), strict=True):
                    self.assign(target, x.at)
        return found

    def _while(self, eqn: JaxprEqn, args: list[Array]) -> list[Array]:
        p, op = eqn.params, self.op
        first, last = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        state = self.copies(args[last:])
        with self.inside("while"):
            # Under `vmap` each member has a flag of its own, and keeps its state once that is off.
            flags = self.stored(self.run(p["cond_jaxpr"], args[:first] + state)[0])
            goes_on = self.fold(
                flags.shape, self.constant(False, bool), lambda a, i: op("or_", a, flags.at(i))
            )
            cells = [cell for x in state for cell in x.cells or ()]
            self.block.append(Statement("exit", cells, [op("not_", goes_on)]))

            def chosen(new: Array, old: Array) -> Array:
                rank = len(flags.shape)
                return self.lazy(
                    old, lambda i: op("select", flags.at(i[:rank]), new.at(i), old.at(i))
                )

            new = self.run(p["body_jaxpr"], args[first:last] + state)
            self._update(state, list(map(chosen, new, state)) if flags.shape else new)
        return state

    def _scan(self, eqn: JaxprEqn, args: list[Array]) -> list[Array]:
        p = eqn.params
        first, count = (
            (p["num_consts"], p["num_carry"])
            if "num_carry" in p
            else map(len, p["ft_in"].unpack()[:2])
        )
        state = self.copies(args[first : first + count])
        stacks = [
            self.in_cells(x.aval, [self.variable(x.aval.dtype, max(x.aval.size, 1))])
            for x in eqn.outvars[count:]
        ]

        def turn(index: Index) -> None:
            k = self.op("sub", p["length"] - 1, index[0]) if p["reverse"] else index[0]
            rows = [
                Array(x.shape[1:], x.dtype, lambda i, x=x: x.at((k, *i)))
                for x in args[first + count :]
            ]
            found = self.run(p["jaxpr"], [*args[:first], *state, *map(self.stored, rows)])
            for stack, x in zip(stacks, found[count:], strict=True):
                self.each(
                    x.shape,
                    lambda i, s=stack, x=x: self.set(
                        s.cells[0], self.flat(s.shape, (k, *i)), x.at(i)
                    ),
                )
            self._update(state, found[:count])

        if p["length"]:
            self.each((p["length"],), turn)
        return [*state, *(x._replace(cells=None) for x in stacks)]

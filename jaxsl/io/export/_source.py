"""From functions and their examples to a file: trace one point, add a self-test, and print."""

import collections
import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jax.extend.source_info_util import summarize

from jaxsl._core.arrays import _as_array, _working_dtype
from jaxsl._core.errors import InputError
from jaxsl._core.status import Status
from jaxsl._numerics.plain import plain_jax
from jaxsl.io.export._arrays import Index
from jaxsl.io.export._printer import Names, Printer
from jaxsl.io.export._program import Routine, Statement, Value
from jaxsl.io.export._provenance import comment_lines
from jaxsl.io.export._walk import JAXSL, Walk, jaxs_function, refusal

_MOST_CASES = 64
_POINTS = 7919  # No other axis is likely to have this length.
_TOLERANCES = {"float64": 1e-6, "float32": 2e-3}
_NOTES = """
No routine keeps any state, so all are safe in threads. Do not compile with -ffast-math, which \
drops the tests for NaN, and do not trap floating-point exceptions.
A status is one of the codes below. DECOUPLED is beyond the critical Richardson number, with zero \
fluxes. NOT_CONVERGED gives the last iterate. NO_SOLUTION, MISSING (a NaN) and INVALID give NaN.
{}() is the number of stored cases that differ from JAX by more than {:g}; 0 if all is well."""


class Entry(NamedTuple):
    """A function that the file offers. One that is `wrapped` gets its signature from a template."""

    name: str
    function: Callable[..., Any]
    examples: Mapping[str, np.ndarray]
    comment: str = ""
    wrapped: bool = False


def _require_pointwise(jaxpr: Any, trail: list[JaxprEqn]) -> None:
    """Refuse the user's first equation that acts along the axis of points alone."""
    for eqn in jaxpr.eqns:
        p, own = eqn.params, trail if trail and jaxs_function(trail[-1]) else [*trail, eqn]
        if summarize(own[-1].source_info).startswith(JAXSL):
            continue
        bodies = [p["body_jaxpr"].jaxpr] if "body_jaxpr" in p else list(jaxprs_in_params(p))
        for body in bodies:
            _require_pointwise(body, own)
        shape = eqn.invars[0].aval.shape if eqn.invars else ()
        if _POINTS in shape and eqn.invars[0].aval.size == _POINTS:
            name, axis = eqn.primitive.name, shape.index(_POINTS)
            runs = name.startswith(("cum", "sort", "rev", "fft"))
            along = np.ravel(p.get("axis", p.get("dimension", p.get("dimensions", axis))))
            ends = eqn.outvars and not any(_POINTS in x.aval.shape for x in eqn.outvars)
            if (runs and axis in along) or (ends and not bodies and name != "concatenate"):
                raise refusal(name, own, "mixes points, so the function is not pointwise")


def users_entry(name: str, function: Callable[..., Any], examples: Any) -> Entry:
    """The function with its examples in columns, once both are checked. It needs float64."""
    try:
        given = {key: _as_array(x, key) for key, x in examples.items()}
        real = _working_dtype(list(given.values()))
        columns = dict(zip(given, np.broadcast_arrays(*given.values()), strict=True))
        inspect.signature(function).bind(**given)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"`examples=` must give each argument's values by name, in shapes that broadcast: {error}"
        ) from None
    if not (count := sum(x.size for x in columns.values()) and next(iter(columns.values())).size):
        raise InputError("`examples=` must hold at least one case of at least one argument")
    chosen = np.linspace(0, count - 1, min(count, _MOST_CASES)).astype(int)
    for key, x in columns.items():
        # Python's whole numbers are reals, as they are everywhere in jaxsl.
        is_whole = x.dtype.kind in "iu" and hasattr(examples[key], "dtype")
        columns[key] = x.ravel()[chosen].astype(
            bool if x.dtype == bool else np.int32 if is_whole else real
        )
    jaxpr, many = None, {k: jax.ShapeDtypeStruct((_POINTS,), x.dtype) for k, x in columns.items()}
    # A function that cannot take arrays cannot mix their points.
    with contextlib.suppress(Exception), plain_jax():
        jaxpr = jax.make_jaxpr(lambda x: jax.tree.leaves(function(**x)))(many).jaxpr
    if jaxpr is not None:
        _require_pointwise(jaxpr, [])
    return Entry(name, function, columns)


def _named(results: Any, path: str = "") -> list[tuple[str, Any]]:
    """The scalars of a tree. Unlike JAX, this keeps the order of a dict."""
    if jax.tree_util.all_leaves([results]):  # The tangent of a status holds nothing.
        return [(path or "out0", results)] * (jax.typeof(results).dtype != jax.dtypes.float0)
    tree = collections.OrderedDict(results) if isinstance(results, dict) else results
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is not tree)
    names = [jax.tree_util.keystr(key, simple=True) for key, _ in children]
    names = [f"{path}_{x}" if path else "out" * x.isdigit() + x for x in names]
    return [x for name, (_, y) in zip(names, children, strict=True) for x in _named(y, name)]


def _traced(walk: Walk, entry: Entry, real: np.dtype) -> tuple[Routine, list[str], Value]:
    """The entry's routine, the names of its arguments, and the count of its cases that fail."""
    names = list(entry.examples)
    cases = [x.astype(real if x.dtype.kind == "f" else x.dtype) for x in entry.examples.values()]

    def point(*values: jax.Array) -> list[jax.Array]:
        named = _named(entry.function(**dict(zip(entry.examples, values, strict=True))))
        names[len(values) :], found = [name for name, _ in named], []
        for name, x in ((name, jnp.asarray(x)) for name, x in named):
            if x.shape or not (
                dtype := {"f": real, "i": np.int32, "u": np.int32, "b": bool}.get(x.dtype.kind)
            ):
                raise InputError(
                    f"{name} is {jax.typeof(x).str_short()} at one point; return each real number by itself"
                )
            found.append(x.astype(dtype))
        if not found:
            raise InputError(
                "the function returns nothing; return a scalar, or a tuple or dict of them"
            )
        return found

    traced = jax.jit(point).trace(*(x[0] for x in cases))
    program = getattr(traced, "lojax", traced).jaxpr
    with walk.inside("routine") as body:
        given = [walk.variables(x[0]) for x in cases]
        # An elemental routine must leave arrays to a routine of its own.
        found = walk.copies(walk.call(entry.name, program, given, names[: len(given)]))
    inputs, outputs = ([x.at(()) for x in arrays] for arrays in (given, found))
    routine = Routine(entry.name, inputs, outputs, body).only((True,) * len(outputs))
    routine.inputs, routine.versions = inputs, {(True,) * len(outputs): routine}

    # So few cases run faster than XLA can optimise them.
    compiled = traced.lower().compile({"xla_backend_optimization_level": 0})
    expected = map(np.array, zip(*map(compiled, *cases), strict=True))
    tables = [
        walk.table(x, f"case_{name}") for x, name in zip((*cases, *expected), names, strict=True)
    ]
    op, tolerance, walk.hint = walk.op, _TOLERANCES[real.name], "test"

    def count(failures: Value, index: Index) -> Value:
        row, results = [x.at(index) for x in tables], [walk.variable(x.dtype) for x in outputs]
        walk.block.append(Statement("call", results, row[: len(inputs)], routine=routine))
        agrees = walk.constant(True, bool)
        for x, right, table in zip(results, row[len(inputs) :], tables[len(inputs) :], strict=True):
            same = op("or", op("eq", x, right), op("and", op("ne", x, x), op("ne", right, right)))
            if x.dtype.kind == "f":
                # A value that passes through 0 is held to a share of its usual size.
                sizes = np.sort(np.abs(np.nan_to_num(table.known, posinf=0, neginf=0)))
                allowed = op(
                    "mul", op("add", op("abs", right), 0.01 * sizes[len(sizes) // 2]), tolerance
                )
                same = op("or", same, op("lt", op("abs", op("sub", x, right)), allowed))
            agrees = op("and", agrees, same)
        return op("select", agrees, failures, op("add", failures, 1))

    return routine, names, walk.fold(cases[0].shape, walk.constant(0), count)


def source_code(
    entries: Sequence[Entry],
    header: list[str],
    is_fortran: bool,
    prefix: str,
    single: bool,
    offload: str | None,
) -> str:
    """The text of a file that offers the entries, the first of which names it."""
    walk, printer, first = Walk(), Printer(int(is_fortran)), entries[0]
    single = single or any(x.dtype == np.float32 for x in first.examples.values())
    real = np.dtype(np.float32 if single else np.float64)
    with jax.enable_x64(not single), plain_jax():
        routines, arguments, counts = zip(*(_traced(walk, x, real) for x in entries), strict=True)
    total = walk.variable(np.int32)
    walk.set(total, walk.linear(0, [1] * len(counts), counts))
    test = Routine("self_test", [], [total], walk.block).only((True,))

    own = [f"{prefix}_{Names().new('x_' + x.name)[2:]}"[:50] for x in entries]
    stem = prefix if first.wrapped else own[0]
    self_test, module = f"{stem}_self_test", f"{stem}_{'closure' if first.wrapped else 'module'}"
    fixed = {
        f"{prefix}_{x}".lower() for x in (*Status.__members__, "self_test", "main", "statuses")
    }
    if own[0].lower() in fixed | printer.names.taken:
        raise InputError(f"the name {own[0]} is taken in exported code; choose another file name")
    public = list(
        dict.fromkeys([*own, *[f"{prefix}_bulk"] * first.wrapped, self_test, f"{prefix}_self_test"])
    )
    printer.names.taken |= fixed | {x.lower() for x in (*public, module)}
    words = [list(map(Names(printer.names.taken).new, names)) for names in arguments]
    printer.names.taken.update(*words)
    inner = {}
    for entry, name, routine, names in zip(entries, own, routines, words, strict=True):
        header = [
            *header,
            "",
            f"{name}({', '.join(names)})",
            *[entry.comment] * bool(entry.comment),
        ]
        printed = printer.add(routine, "" if entry.wrapped else name, names)
        inner |= {entry.name: printed} if entry.wrapped else {}
    notes = _NOTES.format(self_test, _TOLERANCES[real.name]).split("\n")
    return printer.text(
        header=comment_lines(header + notes),
        inner=inner | {"self_test": printer.add(test)},
        p=prefix,
        module=module,
        public=public,
        self_test=self_test,
        statuses=Status,
        real=printer.type(walk.variable(real)),
        features=sum(len(x.examples) for x in entries if x.name == "roughness"),
        offload=offload,
    )

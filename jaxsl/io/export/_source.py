"""From entries to the text of a file: trace one point of each, add a self-test, and print."""

import re
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.errors import InputError
from jaxsl._core.status import Status
from jaxsl._numerics.plain import plain_jax
from jaxsl.io.export._arrays import Index, cells_of
from jaxsl.io.export._entry import Entry, named_scalars
from jaxsl.io.export._printer import Names, Printer
from jaxsl.io.export._program import Routine, Statement, Value
from jaxsl.io.export._provenance import comment_lines
from jaxsl.io.export._walk import Walk

# These are the self-test's. With `steps`, a solver's last step is in float32 in either precision.
_TOLERANCES = {"float64": 1e-4, "float32": 2e-3}
_NOTES = """
No routine keeps any state, so all are safe in threads. Do not compile with -ffast-math, which \
drops the tests for NaN, and do not trap floating-point exceptions.
A status is one of the codes below. DECOUPLED is beyond the critical Richardson number, with zero \
fluxes. NOT_CONVERGED gives the last iterate. NO_SOLUTION, MISSING (a NaN) and INVALID give NaN.
{}() is the number of stored cases that differ from JAX by more than {:g}; 0 if all is well."""


def _traced(walk: Walk, entry: Entry, real: np.dtype) -> tuple[Routine, list[str], Value]:
    """The entry's routine, the names of its arguments, and the count of its cases that fail."""
    names, count = list(entry.examples), len(entry.examples)
    cases = [x.astype(real if x.dtype.kind == "f" else x.dtype) for x in entry.examples.values()]

    def point(*values: Array) -> list[Array]:
        results = entry.function(**dict(zip(entry.examples, values, strict=True)))
        if not (named := named_scalars(results, real)):
            raise InputError("the function returns nothing; return scalars, in a tuple or a dict")
        names[count:] = [name for name, _ in named]
        return [x for _, x in named]

    traced = jax.jit(point).trace(*(x[0] for x in cases))
    with walk.inside("routine") as body:
        given = [walk.variables(x[0]) for x in cases]
        # An elemental routine must leave any arrays to a routine of its own.
        found = walk.copies(walk.call(entry.name, traced.lojax.jaxpr, given, names[:count]))
    everything = (True,) * len(found)
    routine = Routine(entry.name, [], cells_of(found), body).only(everything)
    routine.inputs, routine.versions = cells_of(given), {everything: routine}

    # So few cases run faster than XLA can optimise them.
    compiled = traced.lower().compile({"xla_backend_optimization_level": 0})
    expected = list(map(np.array, zip(*map(compiled, *cases), strict=True)))
    tables = [
        walk.table(x, f"case_{name}") for x, name in zip(cases + expected, names, strict=True)
    ]

    def fails(results: list[Array], right: list[Array]) -> Array:
        good = jnp.asarray(True)
        for x, y, column in zip(results, right, expected, strict=True):
            same = x == y
            if x.dtype == real:  # A value near 0 is held to a share of its usual size.
                usual = np.median(np.abs(np.nan_to_num(column, posinf=0, neginf=0)))
                is_near = abs(x - y) < _TOLERANCES[real.name] * (abs(y) + 0.01 * float(usual))
                same |= is_near | (jnp.isnan(x) & jnp.isnan(y))
            good &= same
        return (~good).astype(np.int32)

    def failure(index: Index) -> Value:
        row, results = [x.at(index) for x in tables], [walk.variable(x.dtype) for x in found]
        walk.block.append(Statement("call", results, row[:count], routine=routine))
        values = [walk.in_cells(x.dtype.type(0), [x]) for x in results + row[count:]]
        return walk.run(jax.make_jaxpr(fails)(*[[x[0] for x in expected]] * 2), values)[0].at(())

    return routine, names, walk.total("add", cases[0].shape, np.dtype(np.int32), failure)


def source_code(
    entries: Sequence[Entry], header: list[str], printer: Printer, prefix: str, single: bool
) -> str:
    """The text of a file that offers the entries, the first of which names it."""
    walk, first, taken = Walk(), entries[0], printer.names.taken
    own = [f"{prefix}_{re.sub('[^A-Za-z0-9]', '_', x.name)}" for x in entries]
    taken |= {f"{prefix}_{x}".lower() for x in (*Status.__members__, "self_test", "main")}
    if own[0].lower() in taken or len(own[0]) > 53:  # Fortran's names have 63 characters.
        raise InputError(f"the name {own[0]} is taken or too long; choose another file name")
    stem = prefix if first.wrapped else own[0]
    tests = list(dict.fromkeys([f"{stem}_self_test", f"{prefix}_self_test"]))
    public = own + [f"{prefix}_bulk"] * first.wrapped + tests
    module = f"{stem}_{'closure' if first.wrapped else 'module'}"
    taken |= {x.lower() for x in (*public, module)}

    single = single or any(x.dtype == np.float32 for x in first.examples.values())
    real = np.dtype(np.float32 if single else np.float64)
    with jax.enable_x64(not single), plain_jax():
        routines, arguments, counts = zip(*(_traced(walk, x, real) for x in entries), strict=True)
    walk.set(failures := walk.variable(np.int32), walk.linear(0, [1] * len(counts), counts))

    words, inner = [list(map(Names(taken).new, names)) for names in arguments], {}
    taken.update(*words)
    for entry, name, routine, names in zip(entries, own, routines, words, strict=True):
        comment = entry.comment.format(prefix, ", ".join(names), name[len(prefix) + 1 :])
        header = header if comment in header else [*header, "", comment]
        if (printed := printer.add(routine, "" if entry.wrapped else name, names)) != name:
            inner[entry.name] = printed
    return printer.text(
        header=comment_lines(header + _NOTES.format(tests[0], _TOLERANCES[real.name]).split("\n")),
        test=printer.add(Routine("self_test", [], [failures], walk.block).only((True,))),
        inner=inner,
        p=prefix,
        module=module,
        public=public,
        tests=tests,
        statuses=Status,
        real=printer.type(walk.variable(real)),
        features=sum(len(x.examples) for x in entries if x.name == "roughness"),
    )

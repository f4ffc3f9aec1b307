"""Routines as lines of C or Fortran. The two templates put them in their places."""

import collections
import re
import string
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jinja2
import numpy as np

from jaxsl.io.export._program import Routine, Statement, Value
from jaxsl.io.export._syntax import RESERVED, STATEMENTS, SYNTAX, TYPES, syntax

_LONGEST_TERM = 64  # A longer expression gets a variable, although it is used only once.


class Names:
    """Identifiers that are safe in both languages, and distinct, whatever text they come from."""

    def __init__(self, taken: Iterable[str] = RESERVED) -> None:
        self.taken, self.counts = set(taken), collections.Counter[str]()

    def new(self, text: str, numbered: bool = False) -> str:
        stem = re.sub("^(?![a-z])", "x", re.sub("[^a-z0-9]+", "_", text.lower()).strip("_"))[:36]
        name = "" if numbered else stem
        while not name or name in self.taken:
            self.counts[stem] += 1
            name = f"{stem}_{self.counts[stem]}"
        self.taken.add(name)
        return name


def _statements(block: Sequence[Statement]) -> Iterator[tuple[Statement, int]]:
    for s in block:
        yield s, id(block)
        yield from _statements(s.body)


class Printer:
    def __init__(self, is_fortran: bool, offload: str | None = None) -> None:
        self.is_fortran, self.offload, self.names = is_fortran, offload, Names()
        self.terms: dict[Value, tuple[str, bool]] = {}  # The flag asks for parentheses.
        self.constants: list[Value] = []
        self.helpers: dict[str, tuple[Value, str]] = {}
        self.routines: dict[Routine, dict[str, Any]] = {}

    def type(self, x: Value) -> str:
        return TYPES[x.dtype.name][self.is_fortran][0]

    def literal(self, x: Any) -> str:
        ending = TYPES[x.dtype.name][self.is_fortran][1]
        if x.dtype.kind == "b":
            return (("0", "1"), (".false.", ".true."))[self.is_fortran][bool(x)]
        if x.dtype.kind == "i":
            return f"{max(int(x), -np.iinfo(x.dtype).max)}{ending}"
        if not np.isfinite(x):
            return (str(x).upper().replace("INF", "INFINITY"), str(x) + ending)[self.is_fortran]
        # XLA takes subnormal numbers for 0.
        return f"{x if abs(x) >= np.finfo(x.dtype).tiny else 0 * x!s}{ending}"

    def term(self, x: Value, alone: bool = True) -> str:
        """The text for a value, in parentheses if it needs them and does not stand `alone`."""
        if x not in self.terms and x.args:
            self.terms[x] = self._operation(x)
        elif x not in self.terms and x.op == "literal":
            self.terms[x] = (text := self.literal(x.known)), text.startswith("-")
        elif x not in self.terms:
            self.terms[x] = self.names.new(x.hint, numbered=x.op != "constant"), False
            self.constants += [x] * (x.op == "constant")
        text, is_open = self.terms[x]
        return f"({text})" if is_open and not alone else text

    def _operation(self, x: Value) -> tuple[str, bool]:
        form = (syntax(x.op, x.args[0].dtype.kind) or SYNTAX[x.op])[self.is_fortran]
        ending = TYPES[x.dtype.name][self.is_fortran][1]
        fields = {"f": ending * (ending == "f"), "kind": ending[1:] or "c_int"}
        fields |= {"one": self.literal(x.dtype.type(1)), "type": self.type(x)}
        if form.count("{0}") > 1:  # It would repeat an operand, and so becomes a function.
            name = f"{x.op}_{x.args[0].dtype.name}"
            self.helpers[name] = x, form.format(*string.ascii_lowercase, **fields)
            form = f"{name}({', '.join(f'{{{k}}}' for k in range(len(x.args)))})"
        is_call = re.fullmatch(r"[\w{}]+[(\[][\w{}, ]+[)\]]", form) is not None
        return form.format(*(self.term(y, is_call) for y in x.args), **fields), not is_call

    def _lines(
        self, block: Sequence[Statement], uses: dict[Value, list[int]], own: list[Value]
    ) -> Iterator[str]:
        for s in block:
            if s.op == "refused":
                raise s.routine
            if s.op == "let":
                text, is_open = self._operation(x := s.targets[0])
                if uses[x] == [id(block)] and len(text) < _LONGEST_TERM:
                    self.terms[x] = text, is_open
                    continue
                self.terms[x] = self.names.new(x.hint, numbered=True), False
                parts = [self.term(x), text]
            elif s.op == "call":
                mark = "" if self.is_fortran else "&"
                outputs = [mark * (not x.size) + self.term(x) for x in s.targets]
                parts = [self.add(s.routine), ", ".join([*map(self.term, s.args), *outputs])]
            else:
                parts = list(map(self.term, [*(() if s.op == "exit" else s.targets), *s.args]))
            if s.op != "exit" and (self.is_fortran or s.op not in ("let", "for")):
                own += s.targets
            kind = s.targets and self.type(s.targets[0])
            first, *last = STATEMENTS[s.op][self.is_fortran].format(*parts, type=kind).split("\n")
            yield first
            yield from ("  " + line for line in self._lines(s.body, uses, own))
            yield from last

    def add(self, routine: Routine, name: str = "", arguments: Sequence[str] = ()) -> str:
        """Print a routine after those that it calls, and return its name."""
        if routine not in self.routines:
            given, own = routine.inputs + routine.outputs, list[Value]()
            uses = collections.defaultdict(list)
            words = arguments or [self.names.new(x.hint, numbered=True) for x in given]
            for x, word in zip(given, words, strict=True):
                is_pointer = not self.is_fortran and not x.size and x in routine.outputs
                self.terms[x] = "*" * is_pointer + word, False
            for s, block in _statements(routine.body):
                for x in s.args:
                    uses[x].append(block)
            lines = list(self._lines(routine.body, uses, own))
            self.routines[routine] = {
                "name": name or self.names.new(routine.name, numbered=True),
                "inputs": [(x, self.term(x)) for x in routine.inputs],
                "outputs": [(x, self.term(x)) for x in routine.outputs],
                "unused": [self.term(x) for x in routine.inputs if x not in uses],
                "own": [(x, self.term(x)) for x in dict.fromkeys(own) if x not in given],
                "lines": lines,
            }
        return self.routines[routine]["name"]

    def text(self, **fields: Any) -> str:
        """The whole file."""
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("jaxsl.io.export", ""), trim_blocks=True, lstrip_blocks=True
        )
        environment.filters |= {"type": self.type, "term": self.term, "literal": self.literal}
        template = environment.get_template(("c.jinja", "f90.jinja")[self.is_fortran])
        text = template.render(fields, **vars(self))

        def wrapped(line: re.Match[str]) -> str:
            # A line ends after a comma or an operator, so that a type stays with its name.
            parts = re.findall(r"\S.{0,87}$|\S.{0,87}[^\w\s](?= )|\S+", line[0])
            return line[1] + (" &" * self.is_fortran + f"\n{line[1]}    ").join(parts)

        return re.sub(r"(?m)^(?=.{101})( *)[^ !/].*", wrapped, text) + "\n"

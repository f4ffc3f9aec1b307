"""What is understood of one column."""

import dataclasses

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.io.tables._lines import listing
from jaxsl.io.tables._names import Name

UNRECOGNISED = "not recognised"
UNKNOWN_WORD = "a word in the name is not known"
NO_HEIGHT = "no height is known"
NOT_NEEDED = "not needed"
# These say what gave a column its variable, the surest first.
BY_USER, BY_FILE, BY_OWN_NAME, BY_NAME = range(4)


@dataclasses.dataclass(eq=False)
class Column:
    """A column and its meaning, from its name, its format and the site file.

    Attributes:
        height: in m, or the name of a column of heights.
        said: the keys that the format and the site file give it.
        assumed: which of variable, height and unit are guesses.
        unit_is_arbitrary: no unit is stated, and there is no value to judge by.
        named: the site file asks for it, so it is never ignored on a guess.
        evidence: what gave it its variable, from BY_USER to BY_NAME.
        sure: it is plainly wanted, so a fault in its unit is a problem, and no reason to ignore it.
        rank: of two columns with one meaning and place, the lower is used.
        ignored: why it is left out.
        problem: why the file cannot be read until the user says more.
        doubt: why its height is not known.
    """

    name: str
    parsed: Name = dataclasses.field(default_factory=Name)
    variable: str = ""
    height: float | str | None = None
    unit: str = ""
    scale: float = 1.0
    said: dict = dataclasses.field(default_factory=dict)
    assumed: set[str] = dataclasses.field(default_factory=set)
    unit_is_arbitrary: bool = False
    named: bool = False
    evidence: int = BY_NAME
    sure: bool = False
    rank: int = 0
    ignored: str = ""
    problem: str = ""
    doubt: str = ""
    values: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))

    @property
    def place(self) -> object:
        """Equal for columns at one level, even if its height is not known."""
        return self.parsed.numbers if self.height is None else self.height

    def ignore(self, reason: str) -> None:
        """Leave the column out, unless the user asked for it."""
        if not self.named:
            self.ignored = self.ignored or reason

    def sample(self) -> np.ndarray:
        """A few thousand of the values that are present: enough to judge their size."""
        if len(self.values) > 20_000:
            spread = self.values[np.arange(4001) * len(self.values) // 4001]
            if np.isfinite(spread).mean() > 0.25:
                return spread[np.isfinite(spread)]
        present = self.values[np.isfinite(self.values)]
        return present[:: len(present) // 4000 + 1]


def in_use(columns: list[Column], *variables: str) -> list[Column]:
    """The columns that are not ignored, of these variables or of any."""
    return [c for c in columns if not c.ignored and (c.variable in variables or not variables)]


def raise_problems(source: str, columns: list[Column], otherwise: str = "") -> None:
    """Refuse a table with a column that only its owner can explain. `otherwise` adds a cure."""
    if problem := next((column.problem for column in columns if column.problem), None):
        if problem.startswith(f"{source}, "):  # It is about one cell, and complete.
            raise InputError(problem)
        names = [column.name for column in columns if column.problem == problem]
        raise InputError(
            f"{source}, column{'s' * (len(names) > 1)} {listing(names)}: {problem} in a site file "
            f"(`jaxsl inspect FILE -o site.toml` starts one, and `site=` reads it){otherwise}"
        )

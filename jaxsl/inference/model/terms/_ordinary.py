"""The finding that a flaw is too large to be an ordinary one."""

from collections.abc import Iterator

from jaxsl.inference.model._estimate import Finding
from jaxsl.inference.model._parts import Evidence


def implausible(
    evidence: Evidence, name: str, usual: tuple[float, float], meaning: str
) -> Iterator[Finding]:
    """A finding if a constant is outside its usual range."""
    if (term := evidence.estimates.get(name)) and not usual[0] < term.value < usual[1]:
        yield Finding(
            "nuisance",
            f"The {name} term is {term.value:.2g}, which is implausible: {meaning}. It may "
            "stand in for a failure of similarity: try `max_height=` or `max_zeta=`.",
        )

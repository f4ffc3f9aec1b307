"""The findings of the terms and observables, and of the caller's own checks."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from jaxsl._core.errors import InputError
from jaxsl.inference._result import FitResult
from jaxsl.inference.assess._estimates import entry_estimates
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.model._estimate import Finding
from jaxsl.inference.model._parts import Evidence
from jaxsl.inference.solve._stages import Minimum

Check = Callable[[FitResult], Iterable[Finding] | Finding | None]


def _checked(name: str, found: Any) -> list[Finding]:
    found = list(found) if isinstance(found, Iterable) and not isinstance(found, str) else [found]
    for each in filter(None, found):
        if not (isinstance(each, Finding) and each.severity in ("doubtful", "unsound")):
            raise InputError(
                f"{name} gave {each!r}; it must give jaxsl.Finding(kind, message), whose severity "
                'is "doubtful" or "unsound"'
            )
    return list(filter(None, found))


def named_checks(checks: Any) -> dict[str, Check]:
    """The checks under the names that errors give them. A mistake shows before any fitting."""
    checks = [checks] if callable(checks) else list(checks or ())
    if bad := [check for check in checks if not callable(check)]:
        raise InputError(f"checks holds {bad[0]!r}; give functions of the result")
    return {
        f"check {i} ({getattr(x, '__name__', type(x).__name__)})": x
        for i, x in enumerate(checks, 1)
    }


def with_checks(result: FitResult, checks: Mapping[str, Check]) -> FitResult:
    """The result with the findings of the caller's checks too."""
    return result._with_findings(
        [x for name, check in checks.items() for x in _checked(name, check(result))]
    )


def findings_of_parts(
    result: FitResult, minimum: Minimum, number: int, uncertainty: Uncertainty | None
) -> Iterator[Finding]:
    """What each of one site's terms and observables says of its own constants."""
    problem, point, _ = minimum
    model, keys = problem.model_at(point.vector, number), problem.keys
    for group in ("terms", "observables"):
        for place, part in enumerate(getattr(model, group)):
            own = {
                keys[i]._replace(constant=keys[i].path[-1]).local_name: i
                for i in problem.entries(number)
                if keys[i].path[:2] == (group, place) and keys[i].is_named
            }

            def unbounded(field: str, own: dict[str, int] = own) -> tuple[float, float]:
                return (0.0, math.inf) if uncertainty is None else uncertainty.unbounded(own[field])

            found = entry_estimates(minimum, own, result.observations, uncertainty).values
            evidence = Evidence(found, unbounded, result)
            yield from _checked(f"findings of {part.name!r}", part.whole.findings(evidence))

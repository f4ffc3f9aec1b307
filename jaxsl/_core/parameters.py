"""How a constant is declared: its start, prior, bounds and transform, in one place."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx

from jaxsl._core.errors import InputError


class Param(NamedTuple):
    """What a fit must know of a constant, besides its value. `param` describes it."""

    prior: tuple[Any, Any] | None = None
    bounds: tuple[Any, Any] | None = None
    positive: Any = False
    free: bool = True
    per_sensor: str | None = None
    scale: Any = None
    centred: bool = False
    within: float | None = None

    def widened(self, factor: float) -> "Param":
        """With the prior's spread times a factor. A factor of 0 holds the constant."""
        assert self.prior is not None
        if not factor:
            return self._replace(free=False)
        return self._replace(prior=(self.prior[0], self.prior[1] * factor))


def param(
    start: Any,
    *,
    prior: tuple[float, float] | None = None,
    bounds: tuple[float, float] | None = None,
    positive: bool = False,
    free: bool = True,
    per_sensor: str | None = None,
    scale: float | None = None,
    centred: bool = False,
    within: float | None = None,
) -> Any:
    """Declare a constant of a `Term`, an `Observable` or a `Side`, for a fit to estimate.

    Args:
        start: its default value, from which a fit starts: a number, or a sequence of them.
        prior: (value, standard deviation > 0); log-normal if `positive`. None is flat.
        bounds: (low, high). A positive constant otherwise stays within 1000 times its start.
        positive: whether to fit its logarithm.
        free: False holds it, unless the fit's `also_free` names it.
        per_sensor: a variable, such as "wind", each of whose sensors then has its own value.
        scale: the size of an ordinary change, > 0, for a constant that is not `positive`. By
            default it is the prior's spread, or else the start's size and at least 1.
        centred: whether to take the mean off its elements, where other unknowns absorb that.
        within: bounds at so many spreads from the prior's value, in place of `bounds`.

    Returns:
        A field, to assign in the body of the class.

    >>> import jaxsl
    >>> class Tilt(jaxsl.Term):
    ...     loss: float = jaxsl.param(0.0, prior=(0.0, 0.05))
    >>> Tilt().loss
    0.0
    """
    if prior is not None:
        value, spread = _pair("prior", prior, "(value, standard deviation)")
        if not (0 < spread < math.inf and math.isfinite(value) and (value > 0 or not positive)):
            raise InputError(f"the prior {prior} needs a possible value and a spread > 0")
        prior = value, spread
    if bounds is not None:
        bounds = _pair("bounds", bounds, "(low, high)")
        if not bounds[0] < bounds[1]:
            raise InputError(f"the bounds {bounds} leave no possible value")
    if not all(0 < size < math.inf for size in (scale, within) if size is not None):
        raise InputError("scale and within must be positive")
    if within is not None and prior is None:
        raise InputError("within counts the spreads of a prior; give one, or give bounds")
    own = Param(prior, bounds, bool(positive), bool(free), per_sensor, scale, centred, within)
    if isinstance(start, float | int | None):
        return eqx.field(default=start, metadata={"param": own})
    return eqx.field(default_factory=lambda: start, metadata={"param": own})


def _pair(option: str, given: Any, form: str) -> tuple[float, float]:
    try:
        first, second = map(float, given)
    except (TypeError, ValueError):
        raise InputError(f"{option} is {given!r}; give {form}") from None
    return first, second


def declared(module: Any) -> dict[str, Param]:
    """By name, the fields of a module or of its class that `param` made."""
    fields = dataclasses.fields(module)
    return {field.name: field.metadata["param"] for field in fields if "param" in field.metadata}

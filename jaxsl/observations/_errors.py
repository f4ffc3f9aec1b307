"""How large the errors of observations are, and how heavy their tails."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxsl._core.errors import InputError

Size: TypeAlias = float | tuple[float, float]

LEAST_SQUARES = 1e-12  # As 1/(degrees of freedom), this makes Student's t Gaussian.


def _checked(name: str, size: Size) -> tuple[float, float]:
    parts = [*np.atleast_1d(size).tolist(), 0.0]
    if not (2 <= len(parts) <= 3 and 0 < parts[0] < math.inf and 0 <= parts[1] < math.inf):
        raise InputError(
            f"the error of {name} is {size}; give a positive size, "
            "or a positive size and a share of the magnitude"
        )
    return float(parts[0]), float(parts[1])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Errors:
    """Error sizes of the observations: each a constant, or (constant, share of the magnitude).

    A size covers the sensor, sampling and the scatter about similarity theory. It is the standard
    deviation under least squares and the scale under Student's t.

    Attributes:
        wind: m/s.
        theta: K.
        q: kg/kg.
        ustar: m/s.
        wtheta: K m/s, for sensible heat and buoyancy fluxes.
        wq: kg/kg m/s.
        theta_surface: K. It covers the scatter of z0h from record to record too.
        q_surface: kg/kg.
        estimate: whether a fit rescales each size to match its residuals.
        extra: by name, those of the quantities in `Profiles.extra`. One that is not given comes
            from its `Observable`, and a fit then always rescales it.
    """

    wind: Size = (0.1, 0.01)
    theta: Size = 0.05
    q: Size = (2e-5, 0.02)
    ustar: Size = (0.02, 0.1)
    wtheta: Size = (0.003, 0.15)
    wq: Size = (2e-6, 0.2)
    theta_surface: Size = 0.3
    q_surface: Size = (5e-5, 0.03)
    estimate: bool = False
    extra: Mapping[str, Size] = dataclasses.field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name in KINDS:
            object.__setattr__(self, name, _checked(name, getattr(self, name)))
        object.__setattr__(self, "extra", {k: _checked(k, v) for k, v in self.extra.items()})

    def size(self, variable: str, values: np.ndarray) -> np.ndarray:
        """The error size of each value of a variable.

        Args:
            variable: a variable of `Profiles`, such as "wind" or "wtheta_v".
            values: its readings, in SI units.

        Returns:
            The constant plus the share of each reading's magnitude, in the same unit.
        """
        constant, share = sizes_by_kind(self)[kind_of(variable)]
        return constant + share * np.abs(values)


KINDS = ("wind", "theta", "q", "ustar", "wtheta", "wq", "theta_surface", "q_surface")


def kind_of(variable: str) -> str:
    """The field of `Errors` that covers a variable of `Profiles`."""
    return "wtheta" if variable == "wtheta_v" else variable


def tail_weight(loss: str | float) -> float:
    """1/(degrees of freedom) of the loss."""
    named = {"student_t": 0.25, "least_squares": LEAST_SQUARES}
    if isinstance(loss, str) and loss.replace("-", "_") in named:
        return named[loss.replace("-", "_")]
    if isinstance(loss, str) or not loss >= 1:
        raise InputError(
            f"unknown loss {loss!r}; give student_t, least_squares or degrees of freedom (>= 1)"
        )
    return max(1 / loss, LEAST_SQUARES)


def sizes_by_kind(errors: Errors) -> dict[str, Any]:
    """The (constant, share) of each of `KINDS`, and then of each extra quantity."""
    return {kind: getattr(errors, kind) for kind in KINDS} | dict(errors.extra)

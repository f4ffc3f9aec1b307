"""What a fit says of one constant, and of one reason for doubt."""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A fitted constant.

    Attributes:
        value: what the fitted closure or site carries.
        stderr: its standard error; inf where the data say nothing, or none was estimated.
        interval: 95 %; an end is infinite where the data leave it open.
        determined: False if the data cannot tell it; `note` then says why.
        note: what a reader must know beside the number.
        bootstrap_interval: 95 %, from resampled days, if that was asked for.
    """

    value: float
    stderr: float
    interval: tuple[float, float]
    determined: bool = True
    note: str = ""
    bootstrap_interval: tuple[float, float] | None = None

    @classmethod
    def undetermined(cls, value: float, reason: str, lowest: float = 0.0) -> "Estimate":
        """An estimate that the data leave open.

        Args:
            value: what the constant was left at.
            reason: why it cannot be told.
            lowest: its least possible value.

        Returns:
            An estimate with an infinite error, whose interval runs from `lowest` to infinity.
        """
        return cls(value, math.inf, (lowest, math.inf), False, reason)

    @classmethod
    def exact(cls, value: float, note: str) -> "Estimate":
        """An estimate that was not fitted.

        Args:
            value: the constant.
            note: where it came from.

        Returns:
            An estimate with no error, whose interval is the value alone.
        """
        return cls(value, 0.0, (value, value), True, note)


@dataclasses.dataclass(frozen=True)
class Finding:
    """A reason to distrust a fit.

    Attributes:
        kind: a fixed name, such as "flux_sign"; docs/fitting.md lists them.
        message: the evidence, the likely cause and what to try.
        severity: the verdict that it calls for, "doubtful" or "unsound".
    """

    kind: str
    message: str
    severity: str = "doubtful"

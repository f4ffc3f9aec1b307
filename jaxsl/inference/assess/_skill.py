"""How well retrieved fluxes agree with measured ones."""

import dataclasses

import numpy as np

from jaxsl.observations._levels import median_over_levels


@dataclasses.dataclass(frozen=True)
class Skill:
    """Retrieved less measured, in the flux's own unit, over `count` records.

    Spikes in the measurements inflate `rms_error`, but not `median_error` (of the absolute error).
    """

    count: int
    bias: float
    rms_error: float
    median_error: float
    correlation: float


def score(retrieved: np.ndarray, measured: np.ndarray) -> Skill | None:
    """Against the median of (records, sensors); None if no record has both."""
    measured = median_over_levels(measured)
    both = np.isfinite(retrieved) & np.isfinite(measured)
    if not both.any():
        return None
    retrieved, measured = retrieved[both], measured[both]
    error = retrieved - measured
    varies = retrieved.std() > 0 and measured.std() > 0
    return Skill(
        int(both.sum()),
        float(error.mean()),
        float(np.sqrt(np.mean(error**2))),
        float(np.median(np.abs(error))),
        float(np.corrcoef(retrieved, measured)[0, 1]) if varies else np.nan,
    )

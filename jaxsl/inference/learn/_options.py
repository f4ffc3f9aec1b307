"""How a network is to be trained, and how that went."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
import optax

from jaxsl._core.errors import InputError


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Training:
    """How `fit` and `compare` train a learned closure. The method is in docs/learning.md.

    Attributes:
        optimizer: any optax optimiser; by default Adam with clipped gradients, at a rate of 0.01
            that falls as 1/step after step 300.
        steps: the most minibatches to take.
        batch_size: records in each.
        validation: the share of days held out to choose when to stop, or a boolean for each
            record given. With 0 the cost of the training records decides.
        check_every: steps from one check of that cost to the next. A check judges the mean of
            the weights since the last one, and the best so far are the result.
        patience: stop after so many checks without a gain of 0.001 a record; None never does.
        pull: toward the preset. The correction ln(phi/phi_preset) is known at 16 stabilities a
            side; each step in it, outward from 0 at neutral, has a prior variance of 1/pull.
        members: networks trained side by side. Each starts from other weights, holds out other
            days and weights the rest at random (a Bayesian bootstrap).
        checkpoint: a file written at each check. If it exists, training resumes from it.
    """

    optimizer: optax.GradientTransformation | None = None
    steps: int = 3000
    batch_size: int = 128
    validation: Any = 0.2
    check_every: int = 100
    patience: int | None = 10
    pull: float = 1.0
    members: int = 1
    checkpoint: str | Path | None = None

    def __post_init__(self) -> None:
        counts = ["steps", "batch_size", "check_every", "members"]
        for name in counts + ["patience"] * (self.patience is not None):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or value < 1:
                raise InputError(f"{name} is {value!r}; give a positive whole number")
        if not 0 <= self.pull < math.inf:
            raise InputError(f"pull is {self.pull}; give 0 for none, or a positive strength")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.01)")
        given = np.asarray(self.validation)
        is_share = given.ndim == 0 and given.dtype.kind in "bif" and 0 <= given < 1
        if not (is_share or (given.ndim == 1 and given.dtype == bool)):
            raise InputError(
                "validation must be a share of the days, from 0 to below 1, or a boolean for "
                "each record"
            )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class History:
    """A training run. Costs are minus the log-likelihood of a record, on average, without the pull.

    Attributes:
        step: of each check, from 0, where the closure is as it was given.
        training_cost: (checks, members), over the minibatches since the check before.
        validation_cost: (checks, members). It chose the weights, so it flatters them: score
            closures with `compare`. With nothing held out, it is that of the training records.
        best_step: for each member, the check whose weights were kept.
        zeta_range: from the 1st to the 99th percentile of zeta at the anemometers. Beyond it
            the closure is an extrapolation.
        held_out: (members, records used), True for the validation records. Not saved.
    """

    step: np.ndarray
    training_cost: np.ndarray
    validation_cost: np.ndarray
    best_step: np.ndarray
    zeta_range: tuple[float, float]
    held_out: np.ndarray | None = None

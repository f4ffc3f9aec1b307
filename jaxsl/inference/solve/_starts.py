"""Where to start a record's search, so that one of the searches finds its lowest minimum.

Under a heavy-tailed loss, a record has a minimum for each set of sensors that can be written off.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._core.arrays import Values
from jaxsl._numerics.loops import namespace
from jaxsl.inference.model._record import BUOYANCY, USTAR
from jaxsl.inference.solve._unknowns import COLD


class Start(NamedTuple):
    """A softness, as in `solve_records`, and factors on the first guess."""

    softness: Values
    ustar: Any = 1.0
    buoyancy: Any = 1.0

    def unknowns(self, guess: Any) -> Any:
        row = np.arange(len(guess))[:, None]
        return guess * self.ustar ** (row == USTAR) * self.buoyancy ** (row == BUOYANCY)


# A gentle start keeps good sensors from being written off, and an abrupt one resists spikes.
MAIN_STARTS = Start(COLD), Start(1.0)
# On Prairie Grass, CASES-99 and SHEBA, these find over 90 % of what a grid of 48 starts adds.
FURTHER_STARTS = (
    Start(3.0, 0.2, 0.3),
    Start(3.0, 0.5),
    Start(3.0, 2.0, 0.1),
    Start(3.0, 0.2, 3.0),
    Start(COLD, 0.5),
)
LEAST_GAIN = 1e-6  # A minimum must be so much lower to count as another.


def cheaper(old: Any, new: Any) -> Any:
    """For each record, the better of two solutions with a `cost`."""
    xp = namespace(old, new)
    better = xp.isnan(old.cost) | (new.cost < old.cost - LEAST_GAIN)
    return jax.tree.map(functools.partial(xp.where, better), new, old)

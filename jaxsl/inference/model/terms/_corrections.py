"""Each sensor's own gain or offset. The fit sets their priors, from each observable's accuracy."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import Numbers
from jaxsl._core.parameters import param
from jaxsl.inference.model._estimate import Finding
from jaxsl.inference.model._parts import Evidence, Term
from jaxsl.inference.model._record import Record


def _along_sensors(values: Numbers, like: Array) -> Numbers:
    return values.reshape(-1, *[1] * (like.ndim - 1))


class Offsets(Term):
    """How much too high each sensor of one variable reads."""

    variable: str
    values: Any = param(0.0)

    def reading(self, variable: str, value: Array, z: Array, record: Record) -> Array:
        return value + _along_sensors(self.values, value) if variable == self.variable else value


class ProfileOffsets(Offsets):
    """An offset that all sensors of a profile share is part of each record's level."""

    values: Any = param(0.0, centred=True)


class Gains(Term):
    """Each sensor's reading over the true value."""

    variable: str
    values: Any = param(1.0, positive=True, bounds=(0.0, math.inf))

    def reading(self, variable: str, value: Array, z: Array, record: Record) -> Array:
        return value * _along_sensors(self.values, value) if variable == self.variable else value

    def findings(self, evidence: Evidence) -> Iterator[Finding]:
        limit, gains = 0.1 if self.variable == "wind" else 0.25, evidence.result.site.gains
        own = [s.name for s in evidence.result.sensors if s.variable == self.variable]
        if far := [f"{name} {gains[name]:.2f}" for name in own if abs(np.log(gains[name])) > limit]:
            yield Finding(
                "gain",
                f"The fit needs implausible gains ({', '.join(far)}). A height or unit may be "
                "wrong, or the mast may shelter the sensor. Correct the site file, or try "
                "`exclude=`.",
            )

"""A passive scalar, such as CO2, and its measured flux."""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import Numbers
from jaxsl._core.errors import InputError
from jaxsl._core.parameters import param
from jaxsl._numerics.loops import namespace
from jaxsl.closures._closure import Closure
from jaxsl.inference.model._parts import Accuracy, Observable, typical_size
from jaxsl.inference.model._record import Record
from jaxsl.observations._levels import log_slope, median_over_levels
from jaxsl.observations._profiles import Profiles
from jaxsl.physics.constants import KAPPA


class Scalar(Observable):
    """The profile of a passive scalar, in any unit. It has the shape of the temperature's.

    Each record has its own level and flux, and each sensor an offset. `retrieve` reports the flux,
    positive upward, in that unit times m/s.

    Args:
        schmidt: the neutral turbulent Schmidt number, > 0; by default the closure's Prandtl number.
            A fit can tell it only from a `ScalarFlux`.
    """

    schmidt: Any = param(None, positive=True)
    unknowns: ClassVar[int] = 2

    def at_site(self, closure: Closure, obs: Profiles) -> Self:
        schmidt = closure.prandtl if self.schmidt is None else self.schmidt
        return dataclasses.replace(self, schmidt=schmidt)

    def predict(self, z: Array, record: Record) -> Array:
        star, level = record.own[0] * record.ustar, record.own[1]
        return level + star * self.schmidt / record.closure.prandtl * record.scalar_profile(z)

    def outputs(self, record: Record) -> dict[str, Array]:
        return {"flux": -record.own[0] * record.ustar**2}

    def accuracy(self, values: Numbers) -> Accuracy:
        size = 0.2 * typical_size(values - median_over_levels(values)[:, None])
        return Accuracy(size, offset=2 * size)

    def first_guess(self, z: Numbers, values: Numbers, ustar: Numbers) -> list[Any]:
        xp = namespace(z, values, ustar)
        slope = xp.nan_to_num(log_slope(z, values))
        lowest = xp.nanmin(xp.where(z > 0, z, np.inf), axis=1, initial=np.inf, keepdims=True)
        rise = slope[:, None] * xp.log(xp.where(z > 0, z, np.nan) / xp.minimum(lowest, 1e3))
        return [KAPPA * slope / ustar, median_over_levels(values - rise)]


class ScalarFlux(Observable):
    """The measured kinematic flux of a `Scalar`: its unit times m/s, positive upward.

    Args:
        of: the scalar's name.
    """

    of: str

    def predict(self, z: Array, record: Record) -> Array:
        if len(record.unknowns.get(self.of, ())) != Scalar.unknowns:
            raise InputError(f"the flux of {self.of} needs its profile; add {self.of}, a Scalar")
        return -record.unknowns[self.of][0] * record.ustar**2 * record.flux_shares(z)[1]

    def accuracy(self, values: Numbers) -> Accuracy:
        return Accuracy(0.1 * typical_size(values), 0.15, gain=0.06)

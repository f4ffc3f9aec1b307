"""The variables that all Profiles have. Scalars are departures from the record's mean."""

from jaxtyping import Array

from jaxsl._core.arrays import Numbers
from jaxsl.inference.model._parts import Accuracy, Observable
from jaxsl.inference.model._record import Record
from jaxsl.observations._errors import Errors, kind_of, sizes_by_kind

_USUAL = sizes_by_kind(Errors())
# A radiometer's error in emissivity or calibration makes the offset of the surface, in K.
_OFFSETS = {"theta": 0.2, "q": 3e-4, "theta_surface": 0.5, "q_surface": 3e-4}
_GAINS = {"wind": 0.02, "ustar": 0.03, "wtheta": 0.06, "wtheta_v": 0.06, "wq": 0.06}


class Standard(Observable):
    """One of the fields of `Profiles`."""

    name: str

    def accuracy(self, values: Numbers) -> Accuracy:
        absolute, relative = _USUAL[kind_of(self.name)]
        return Accuracy(absolute, relative, _GAINS.get(self.name), _OFFSETS.get(self.name))


class Wind(Standard):
    def predict(self, z: Array, record: Record) -> Array:
        return record.ustar * record.wind_profile(z)


class Mean(Standard):
    def predict(self, z: Array, record: Record) -> Array:
        scale = record.theta_star if self.name == "theta" else record.q_star
        return record.unknowns[self.name][1] + scale * record.scalar_profile(z)


class Flux(Standard):
    def predict(self, z: Array, record: Record) -> Array:
        return getattr(record, self.name) * record.flux_shares(z)[self.name != "ustar"]


class SurfaceValue(Standard):
    def predict(self, z: Array, record: Record) -> Array:
        if self.name == "theta_surface":
            level, scale, length = record.unknowns["theta"][1], record.theta_star, record.z0h
        else:
            level, scale, length = record.unknowns["q"][1], record.q_star, record.z0q
        return level if length is None else level + scale * record.surface_step(length)

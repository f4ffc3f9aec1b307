"""The built-in observables for `Profiles.extra` (see docs/how-to/extend.md)."""

from jaxsl.inference.model._parts import Accuracy
from jaxsl.inference.model.observables._scalar import Scalar, ScalarFlux
from jaxsl.inference.model.observables._variances import SigmaTheta, SigmaW

__all__ = ["Accuracy", "Scalar", "ScalarFlux", "SigmaTheta", "SigmaW"]

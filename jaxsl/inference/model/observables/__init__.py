"""The quantities that similarity predicts."""

from jaxsl._core.errors import InputError
from jaxsl.inference.model._parts import Observable, Part, Role
from jaxsl.inference.model.observables._scalar import Scalar, ScalarFlux
from jaxsl.inference.model.observables._standard import Flux, Mean, SurfaceValue, Wind
from jaxsl.inference.model.observables._variances import SigmaTheta, SigmaW
from jaxsl.observations._profiles import FLUXES, SURFACE, VARIABLES

_KINDS = {"wind": Wind} | dict.fromkeys(FLUXES, Flux) | dict.fromkeys(SURFACE, SurfaceValue)
STANDARD = tuple(Part.of(_KINDS.get(name, Mean)(name), Role.HIDDEN, name) for name in VARIABLES)
# These are the extra quantities that tower files bring, under their names there.
BUILT_IN: dict[str, Observable] = {
    "sigma_w": SigmaW(),
    "sigma_theta": SigmaTheta(),
    "co2": Scalar(),
    "co2_flux": ScalarFlux("co2"),
}


def built_in(name: str) -> Observable:
    """The observable that a name alone stands for."""
    if name not in BUILT_IN:
        raise InputError(
            f"no observable is built in for {name!r}; choose from {', '.join(BUILT_IN)}"
        )
    return BUILT_IN[name]

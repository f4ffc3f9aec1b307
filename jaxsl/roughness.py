"""Roughness lengths that depend on the flow, canopy geometry and the roughness sublayer."""

from jaxsl.surface.roughness._canopy import Sublayer, canopy_raupach, canopy_rule
from jaxsl.surface.roughness._either import choose
from jaxsl.surface.roughness._momentum import (
    Charnock,
    Coare,
    LargeYeager,
    MomentumRoughness,
    SeaState,
    WaveAge,
)
from jaxsl.surface.roughness._scalar import (
    Andreas,
    BrutsaertScalar,
    CoareScalar,
    LargeYeagerScalar,
    ScalarRoughness,
    SmoothScalar,
    Zilitinkevich,
)

__all__ = [
    "Andreas",
    "BrutsaertScalar",
    "Charnock",
    "Coare",
    "CoareScalar",
    "LargeYeager",
    "LargeYeagerScalar",
    "MomentumRoughness",
    "ScalarRoughness",
    "SeaState",
    "SmoothScalar",
    "Sublayer",
    "WaveAge",
    "Zilitinkevich",
    "canopy_raupach",
    "canopy_rule",
    "choose",
]

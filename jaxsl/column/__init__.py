"""A differentiable single-column model that takes your own physics (see docs/column.md)."""

from jaxsl.column._balance import SurfaceBalance
from jaxsl.column._case import Case
from jaxsl.column._fields import per_column
from jaxsl.column._forcing import Advection, Series
from jaxsl.column._gabls import gabls1, gabls2
from jaxsl.column._grid import Grid, stretched_grid
from jaxsl.column._kprofile import KProfile
from jaxsl.column._mixing import FixedDiffusivity, MixingLength
from jaxsl.column._physics import (
    Diffusivities,
    Mixing,
    Sounding,
    State,
    Surface,
    SurfaceExchange,
    Tendency,
)
from jaxsl.column._run import Run
from jaxsl.column._simulate import simulate
from jaxsl.column._steady import EkmanLayer, steady_ekman
from jaxsl.column._surfaces import NoSlip, SurfaceFlux, SurfaceTemperature

__all__ = [
    "Advection",
    "Case",
    "Diffusivities",
    "EkmanLayer",
    "FixedDiffusivity",
    "Grid",
    "KProfile",
    "Mixing",
    "MixingLength",
    "NoSlip",
    "Run",
    "Series",
    "Sounding",
    "State",
    "Surface",
    "SurfaceBalance",
    "SurfaceExchange",
    "SurfaceFlux",
    "SurfaceTemperature",
    "Tendency",
    "gabls1",
    "gabls2",
    "per_column",
    "simulate",
    "steady_ekman",
    "stretched_grid",
]

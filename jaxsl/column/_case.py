"""What a column run starts from."""

import equinox as eqx

from jaxsl._core.arrays import Values
from jaxsl.column._fields import per_column
from jaxsl.column._forcing import Series
from jaxsl.column._physics import State, Surface, Tendency


def _as_tuple(given: Tendency | tuple[Tendency, ...]) -> tuple[Tendency, ...]:
    return tuple(given) if isinstance(given, list | tuple) else (given,)


class Case(eqx.Module):
    """A column's grid, start and forcing. The last axis of a profile is height; others are columns.

    Attributes:
        faces: heights of the cell faces in m, rising from 0; see `stretched_grid`.
        initial: the `State` at time 0. Its precision is the run's.
        surface: a `SurfaceTemperature`, `SurfaceFlux`, `SurfaceBalance`, `NoSlip` or your own.
        coriolis: f in 1/s, negative in the southern hemisphere.
        ug, vg: the geostrophic wind in m/s: numbers, one value for each cell, or a `Series`.
        duration: seconds to run, a plain number.
        subsidence: the large-scale vertical velocity in m/s, negative where air sinks; as `ug`.
        tendencies: further processes, each an `Advection` or your own `Tendency`.
    """

    faces: Values = per_column("faces", kw_only=True)
    initial: State = eqx.field(kw_only=True)
    surface: Surface = eqx.field(kw_only=True)
    coriolis: Values = per_column(kw_only=True)
    ug: Values | Series = per_column("cells", kw_only=True)
    vg: Values | Series = per_column("cells", default=0.0, kw_only=True)
    duration: float = eqx.field(static=True, kw_only=True)
    subsidence: Values | Series | None = per_column("cells", default=None, kw_only=True)
    tendencies: tuple[Tendency, ...] = eqx.field(default=(), converter=_as_tuple, kw_only=True)

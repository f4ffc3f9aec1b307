"""Run the column: check the inputs, prepare the physics, step through time, and report."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsl._core.arrays import _as_array, _working_dtype, cast_floats, is_own_anywhere
from jaxsl._core.errors import InputError
from jaxsl._core.validation import Validator
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure, checked_closure
from jaxsl.closures.learned._closure import learned_sides
from jaxsl.column._case import Case
from jaxsl.column._fields import admit_whole, declared_as_arrays, over_columns, rising, screened
from jaxsl.column._forcing import all_values
from jaxsl.column._grid import Grid
from jaxsl.column._lanes import in_lanes
from jaxsl.column._mixing import FixedDiffusivity, MixingLength
from jaxsl.column._physics import (
    Mixing,
    State,
    Surface,
    Tendency,
    is_humidity,
    is_kelvin,
    is_wind,
    prepared,
)
from jaxsl.column._run import Run
from jaxsl.column._step import ColumnModel, Means, Variables, has_failed, integrate
from jaxsl.column._surfaces import NoSlip, ViscousWall

# The Coriolis term is explicit: inertial oscillations grow by (f step)^4/8 a step.
_LARGEST_TURN = 0.2


def _screened_case(check: Validator, case: Any, step: float) -> Case:
    """Check what no field can check alone. Harmless values replace bad ones, to spare gradients."""
    faces, initial, subsidence = case.faces, case.initial, case.subsidence
    in_order = (faces[0] == 0) & rising(faces)
    faces = admit_whole(check, faces, in_order, 1000 * jnp.arange(faces.size))
    coriolis = check.admit(case.coriolis, jnp.abs(case.coriolis) * step < _LARGEST_TURN, 0.0)
    theta = admit_whole(check, initial.theta, is_kelvin(initial.theta), 290.0)
    q = None if initial.q is None else admit_whole(check, initial.q, is_humidity(initial.q), 0.0)
    for wind in (initial.u, initial.v, all_values(case.ug), all_values(case.vg)):
        check.require(is_wind(wind).all())
    if subsidence is not None:
        # Upwind differences are stable while air crosses less than a cell in a step.
        slow = jnp.all(jnp.abs(all_values(subsidence)) * step <= jnp.diff(faces)[None])
        subsidence = jax.tree.map(lambda leaf: admit_whole(check, leaf, slow, 0.0), subsidence)
    initial = dataclasses.replace(initial, theta=theta, q=q)
    return dataclasses.replace(
        case, faces=faces, initial=initial, coriolis=coriolis, subsidence=subsidence
    )


class _Plan(NamedTuple):
    steps: int
    intervals: int
    checks_gradient: bool


def _model(closure: Closure, case: Case, mixing: Mixing, plan: _Plan) -> ColumnModel:
    grid, surface = Grid.between(jnp.asarray(case.faces)), case.surface
    if isinstance(surface, NoSlip) and isinstance(mixing, FixedDiffusivity):
        surface = ViscousWall(jnp.asarray(mixing.momentum)[0])
    mixing, surface, tendencies = prepared((mixing, surface, case.tendencies), closure, grid)
    u, v, theta, *q = jax.tree.leaves(case.initial)
    return ColumnModel(
        initial=[u, v, theta - theta[0], *q],
        reference=theta[0],
        grid=grid,
        mixing=mixing,
        surface=surface,
        tendencies=tendencies,
        coriolis=jnp.asarray(case.coriolis),
        geostrophic=[case.ug, case.vg],
        subsidence=case.subsidence,
        step=case.duration / (plan.steps * plan.intervals),
        **plan._asdict(),
    )


def _mean_fluxes(model: ColumnModel, ends: Variables, means: Means) -> Variables:
    """The fluxes that the steps applied, as (intervals, faces).

    A face has carried whatever the cells above it gained, less what the forcing gave them. That
    spares the time loop from summing them. The ground's flux is summed, and so checks the budget.
    """
    ug, vg = (
        given[None] if mean is None else mean
        for given, mean in zip(model.geostrophic, means.geostrophic, strict=True)
    )
    turning: list[Any] = [
        model.coriolis * (means.state[1] - vg),
        model.coriolis * (ug - means.state[0]),
        0,
        0,
    ]
    fluxes = []
    for row, (start, end) in enumerate(zip(model.initial, ends, strict=True)):
        rate = jnp.diff(end, axis=0, prepend=start[None]) / (model.step * model.steps)
        gain = rate - turning[row] - (means.tendency[row] if means.tendency else 0)
        above = jax.lax.cumsum((gain * model.grid.thickness[None])[:, 1:], axis=1, reverse=True)
        ground = means.surface_flux[row][:, None]
        fluxes.append(jnp.concatenate([ground, above, jnp.zeros_like(ground)], axis=1))
    return fluxes


def _run_column(closure: Closure, plan: _Plan, given: tuple[Case, Mixing]) -> Run:
    check, (steps, intervals, _) = Validator(), plan
    closure, (case, mixing) = checked_closure(check, closure), screened(check, given)
    case = _screened_case(check, case, case.duration / (steps * intervals))
    model = _model(closure, case, mixing, plan)
    ends, means, status = in_lanes(integrate, model)
    status = jnp.where(check.valid, status, check.status()).astype(jnp.int8)
    failed = has_failed(status)

    def as_state(rows: Variables, theta_offset: Any = 0) -> Any:
        u, v, theta, *q = (jnp.where(failed[:, None], jnp.nan, row) for row in rows)
        return State(u=u, v=v, theta=theta + theta_offset, q=q[0] if q else None)

    mean, flux = as_state(means.state, model.reference), as_state(_mean_fluxes(model, ends, means))
    faces = jnp.asarray(given[0].faces)
    return Run(
        time=jnp.arange(1, intervals + 1, dtype=faces.dtype) * (case.duration / intervals),
        z=Grid.between(faces).centres,
        faces=faces,
        u=mean.u,
        v=mean.v,
        theta=mean.theta,
        uw=flux.u,
        vw=flux.v,
        heat_flux=flux.theta,
        ustar=jnp.where(failed, jnp.nan, means.ustar),
        status=status,
        final=jax.tree.map(lambda x: x[-1], as_state(ends, model.reference)),
        q=mean.q,
        moisture_flux=flux.q,
        tendency=as_state(means.tendency) if means.tendency else None,
        surface=jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), means.report),
    )


@eqx.filter_jit
def _run(closure: Closure, case: Case, mixing: Mixing, plan: _Plan) -> Run:
    run_column = functools.partial(_run_column, closure, plan)
    return over_columns(run_column, (case, mixing), np.shape(case.faces)[-1] - 1)


def _count_steps(duration: float, interval: float, step: float) -> tuple[int, int]:
    """The steps in an interval, and the number of intervals."""
    for name, value in (("duration", duration), ("interval", interval), ("step", step)):
        if not (isinstance(value, int | float | np.number) and 0 < value < math.inf):
            raise InputError(f"{name} = {value}: give a plain, positive number of seconds")
    outputs = duration / min(interval, duration)
    if abs(outputs - round(outputs)) > 1e-9 * outputs:
        raise InputError(f"interval = {interval:g} s must divide the duration, {duration:g} s")
    return math.ceil(duration / round(outputs) / step * (1 - 1e-9)), round(outputs)


def _check_kinds(case: Case, mixing: Mixing) -> None:
    if not isinstance(case, Case):
        raise TypeError(f"case must be a column.Case, such as gabls1(), not {type(case).__name__}")
    parts: list[tuple[str, Any, type]] = [
        ("mixing", mixing, Mixing),
        ("surface", case.surface, Surface),
    ]
    parts += [("each of the tendencies", tendency, Tendency) for tendency in case.tendencies]
    for name, part, kind in parts:
        if not isinstance(part, kind):
            raise TypeError(
                f"{name} must be an instance of column.{kind.__name__} or of a subclass, "
                f"not {type(part).__name__}"
            )
    if isinstance(case.surface, NoSlip) and not isinstance(mixing, FixedDiffusivity):
        raise InputError(
            "a mixing length vanishes at a NoSlip surface: use SurfaceFlux(wtheta=0, z0m=...) "
            "or a FixedDiffusivity"
        )
    if (0, *np.shape(case.faces))[-1] < 3:
        raise InputError("faces must hold three or more heights; see stretched_grid")


def simulate(
    closure: Closure | str,
    case: Case,
    mixing: Mixing | None = None,
    *,
    step: float = 20.0,
    interval: float = 3600.0,
    check_gradient: bool | None = None,
) -> Run:
    """Integrate wind, potential temperature and humidity in horizontally uniform columns.

        du/dt = f (v - vg) - d(uw)/dz      dv/dt = -f (u - ug) - d(vw)/dz
        dtheta/dt = -d(wtheta)/dz          dq/dt = -d(wq)/dz

    Subsidence and the case's tendencies add to each, and no flux crosses the top. Leading axes of
    the fields of `case` and `mixing` broadcast to a batch of columns. The run is differentiable in
    the closure and in every array of both. It never raises on their values: see `Run.status`. A
    column with bad input changes no other value or gradient.

    Args:
        closure: the stability functions of the surface and of local mixing, or a preset's name.
        case: the grid, start, forcing and duration, such as `gabls1()`.
        mixing: a `MixingLength` (the default), a `KProfile`, a `FixedDiffusivity` or your own
            `Mixing`.
        step: the longest time step in s, below 0.2/|f|; shortened to divide `interval`.
        interval: the seconds that each output averages over; it must divide the duration.
        check_gradient: carry one derivative along, at about twice the cost. Once it is 1,000
            times the state's own change, gradients mean nothing and the status is NOT_CONVERGED.
            By default this is done for a learned closure, and for a side or mixing of your own.

    Returns:
        A `Run`: the means of each interval, with their status, and the final state.
    """
    closure, mixing = as_closure(closure), MixingLength() if mixing is None else mixing
    _check_kinds(case, mixing)
    steps, intervals = _count_steps(case.duration, interval, step)
    dtype = _working_dtype([_as_array(leaf) for leaf in jax.tree.leaves(case.initial)])
    case, mixing = cast_floats(declared_as_arrays((case, mixing), dtype), dtype)
    if check_gradient is None:
        check_gradient = bool(learned_sides(closure)) or is_own_anywhere((closure, mixing))
    plan = _Plan(steps, intervals, bool(check_gradient))
    return _run(cast_floats(closure, dtype), case, mixing, plan)

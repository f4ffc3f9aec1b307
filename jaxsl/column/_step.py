"""The time loop, on columns in lanes: the axes of a profile are (height, columns).

The scheme is the two-stage Rosenbrock method ROS2 with gamma = 1 + 1/sqrt(2), which is of second
order whatever matrix stands for the Jacobian. Ours is diffusion with a `damping` diffusivity, so
each stage is a tridiagonal solve, and a K that depends on the gradients excites no grid-scale
oscillation as it does under backward Euler with a lagged K.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.status import Status
from jaxsl._numerics.tridiagonal import solve_columns
from jaxsl.column._defaults import full_diffusivities, full_exchange, full_tendency
from jaxsl.column._forcing import Series, at_time, vertical_advection
from jaxsl.column._grid import Grid
from jaxsl.column._lanes import each_column, lane_count
from jaxsl.column._physics import (
    Diffusivities,
    Mixing,
    Sounding,
    Surface,
    SurfaceExchange,
    Tendency,
    is_kelvin,
    is_wind,
    virtual_flux,
)
from jaxsl.physics._thermodynamics import virtual_temperature
from jaxsl.physics.constants import GRAVITY

_GAMMA = 1 + 0.5**0.5
# Ri and the free-convection K_h need some shear. In 1/s, this is a hundredth of a boundary layer's.
_LEAST_SHEAR = 3e-4

# A run's gradient means nothing once a derivative is so many times the change of the state.
_MOST_GROWTH = 1e3

# One array each for u, v, theta and, in a moist run, q. Stacking them would be slower.
Variables = list[Array]


class Means(NamedTuple):
    """Means over an interval, weighted as the stages applied them. None where nothing applies."""

    state: Variables
    surface_flux: Variables
    ustar: Array
    tendency: Variables | None
    geostrophic: list[Array | None]
    report: dict[str, Array] | None


def has_failed(status: Array) -> Array:
    """Where the surface gave no fluxes at all, not even zero ones."""
    return (status == Status.NO_SOLUTION) | (status >= Status.MISSING)


def _worse(status: Array, later: Any) -> Array:
    """The first failure, or else the larger code."""
    later = jnp.where(has_failed(later), later, jnp.maximum(status, later))
    return jnp.where(has_failed(status), status, later)


def _between(values: Array) -> Array:
    return (values[1:] + values[:-1]) / 2


class ColumnModel(eqx.Module):
    """A prepared case. Its theta is less `reference`, since float32 would lose the differences."""

    initial: Variables
    reference: Array
    grid: Grid
    mixing: Mixing
    surface: Surface
    tendencies: tuple[Tendency, ...]
    coriolis: Array
    geostrophic: list[Any]
    subsidence: Any
    step: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    intervals: int = eqx.field(static=True)
    checks_gradient: bool = eqx.field(static=True)

    def _sounding(self, state: Variables, gradients: Variables, time: Array) -> Sounding:
        theta, q = state[2] + self.reference[None], state[3] if len(state) > 3 else None
        theta_v, lapse = _between(theta), gradients[2]
        if q is not None:
            lapse = virtual_flux(lapse, gradients[3], theta_v, _between(q))
            theta_v = virtual_temperature(theta_v, _between(q))
        shear = jnp.sqrt(gradients[0] ** 2 + gradients[1] ** 2 + _LEAST_SHEAR**2)
        return Sounding(
            time, self.grid, state[0], state[1], theta, q, shear, GRAVITY * lapse / theta_v
        )

    def _diffusivities(self, air: Sounding, ground: SurfaceExchange) -> Diffusivities:
        if self.mixing._takes_lanes:
            return self.mixing(air, ground)
        return each_column(full_diffusivities, self.mixing, air, ground)

    def _tendency(
        self, air: Sounding, ground: SurfaceExchange, gradients: Variables
    ) -> Variables | None:
        """The sum of subsidence and the case's own tendencies."""
        terms = [each_column(full_tendency, one, air, ground) for one in self.tendencies]
        parts = [jax.tree.leaves(term) for term in terms]
        if self.subsidence is not None:
            velocity = each_column(at_time, self.subsidence, air.time)
            parts.append([vertical_advection(velocity, gradient) for gradient in gradients])
        return [functools.reduce(jnp.add, rows) for rows in zip(*parts, strict=True)] or None

    def _solve(self, k: Diffusivities, grounds: Variables, sources: Variables) -> Variables:
        def solve(damping: Array, rows: slice) -> Variables:
            links = damping * (_GAMMA * self.step / self.grid.spacing)
            return solve_columns(self.grid.thickness, links, grounds[rows], sources[rows])

        if k.heat_damping is None:
            return solve(k.damping, slice(None))
        return solve(k.damping, slice(2)) + solve(k.heat_damping, slice(2, None))

    def rates(
        self, state: Variables, first: Variables, time: Array
    ) -> tuple[Variables, Means, Array]:
        """One stage's rates of change, its terms of the means, and the surface's status.

        `first` holds the first stage's rates during the second stage, and 0 during the first.
        """
        gradients = [(x[1:] - x[:-1]) * (1 / self.grid.spacing) for x in state]
        air = self._sounding(state, gradients, time)
        ground = each_column(full_exchange, self.surface, air)
        k = self._diffusivities(air, ground)
        tendency = self._tendency(air, ground, gradients)
        ug, vg = (each_column(at_time, wind, time) for wind in self.geostrophic)
        turning = [
            self.coriolis[None] * (state[1] - vg),
            self.coriolis[None] * (ug - state[0]),
            0,
            0,
        ]
        lowest = [-ground.drag * state[0][0], -ground.drag * state[1][0], ground.wtheta, ground.wq]

        sources = []
        for row, gradient in enumerate(gradients):
            flux = -(k.momentum if row < 2 else k.heat) * gradient
            if k.nonlocal_flux is not None:
                flux += jax.tree.leaves(k.nonlocal_flux)[row]
            flux = jnp.concatenate([lowest[row][None], flux, jnp.zeros_like(flux[:1])])
            forces = turning[row] - 2 * first[row] + (tendency[row] if tendency else 0)
            sources.append(self.grid.thickness * forces - (flux[1:] - flux[:-1]))
        links = [_GAMMA * self.step * damping for damping in jax.tree.leaves(ground.damping)]
        rates = self._solve(k, links, sources)

        # The implicit part changes what crosses the ground, and budgets must count that.
        applied = [x - link * rate[0] for x, link, rate in zip(lowest, links, rates, strict=False)]
        winds = zip((ug, vg), self.geostrophic, strict=True)
        changing = [now if isinstance(given, Series) else None for now, given in winds]
        means = Means(state, applied, ground.ustar, tendency, changing, ground.report)
        return rates, means, ground.status


class _Disturbance(NamedTuple):
    """The derivative of the run, were each cell's change scaled by an irregular factor.

    It stands for the derivative in any constant of the physics. One in the initial state would not
    do: where that has no shear, it is huge in every run.
    """

    change: tuple[Variables, Variables]  # These are of the state and of the first stage's rates.
    is_small: Array

    def driven(self, change: tuple[Variables, Variables], moves: Variables) -> "_Disturbance":
        factors = np.sin(np.arange(len(moves[0]))[:, None] ** 2).astype(moves[0].dtype)
        state = [x + factors * move for x, move in zip(change[0], moves, strict=True)]
        return self._replace(change=jax.lax.stop_gradient((state, change[1])))

    def judged(self, moves: Variables) -> "_Disturbance":
        """Beside how far the state has moved. Once it is too large, or NaN, it stays so."""
        size, moved = (jnp.abs(jnp.stack(x[:3])).max(axis=(0, 1)) for x in (self.change[0], moves))
        return self._replace(is_small=self.is_small & (size < _MOST_GROWTH * (moved + 0.1)))


def integrate(model: ColumnModel) -> tuple[Variables, Means, Array]:
    """For each interval: the state at its end, its means, and its status as a float.

    With k1 = M^-1 F(y), a step's first stage moves to y + step k1. The second finds
    k2 = M^-1 (F(y + step k1) - 2 k1) and moves on by step (k1 + k2)/2. One loop body serves both,
    which halves the time to compile.
    """
    stages, lanes = 2 * model.steps, lane_count(model)
    start = [jnp.broadcast_to(x, (len(x), lanes)) for x in model.initial]
    zeros, dtype = [jnp.zeros_like(x) for x in start], start[0].dtype

    def advance(index: Array, state: Variables, first: Variables) -> tuple[tuple, tuple]:
        time = ((index + 1) // 2).astype(dtype)[None] * model.step
        rates, *reports = model.rates(state, first, time)
        is_first = index % 2 == 0
        weight = jnp.where(is_first, model.step, model.step / 2).astype(dtype)
        state = [x + weight * (a + b) for x, a, b in zip(state, first, rates, strict=True)]
        return (state, [jnp.where(is_first, rate, 0.0) for rate in rates]), tuple(reports)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def stage(carry: tuple, index: Array) -> tuple[tuple, None]:
        now, sums, status, probe = carry
        if probe is None:
            now, (terms, surface_status) = advance(index, *now)
        else:
            step = functools.partial(advance, index)
            new, change, (terms, surface_status) = jax.jvp(step, now, probe.change, has_aux=True)
            now, probe = new, probe.driven(change, list(map(jnp.subtract, new[0], now[0])))
        return (
            now,
            jax.tree.map(jnp.add, sums, terms),
            _worse(status, surface_status),
            probe,
        ), None

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def interval(carry: tuple, index: Array) -> tuple[tuple, tuple]:
        state, status, probe = carry
        terms = jax.eval_shape(lambda: model.rates(start, zeros, jnp.zeros(1, dtype))[1])
        sums = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], lanes), dtype), terms)
        carry = (state, zeros), sums, jnp.where(has_failed(status), status, 0), probe
        turns = index * stages + jnp.arange(stages)
        (state, _), sums, status, probe = jax.lax.scan(stage, carry, turns)[0]
        if probe is not None:
            probe = probe.judged(list(map(jnp.subtract, state, start)))
            unsure = jnp.full_like(status, Status.NOT_CONVERGED)
            status = jnp.where(probe.is_small, status, _worse(status, unsure))
        sane = is_wind(state[0]) & is_wind(state[1]) & is_kelvin(state[2] + model.reference[None])
        status = jnp.where(sane.all(axis=0), status, Status.INVALID)
        return (state, status, probe), (state, jax.tree.map(lambda x: x / stages, sums), status)

    probe = _Disturbance((zeros, zeros), jnp.ones(lanes, bool)) if model.checks_gradient else None
    carry = start, jnp.zeros(lanes, dtype), probe
    return jax.lax.scan(interval, carry, jnp.arange(model.intervals))[1]

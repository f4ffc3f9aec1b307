"""From inputs to `Fluxes`: the equations, their root, its derivative, and the outputs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Shared, cast_floats
from jaxsl._core.status import Status, by_status, first_problem, has_answer, rootless
from jaxsl._numerics.fusion import fused
from jaxsl._numerics.implicit import Unknowns, as_root
from jaxsl._numerics.pointwise import Root, Solvable
from jaxsl.closures._closure import Closure
from jaxsl.surface._dry import is_extrapolated
from jaxsl.surface._fluxes import Fluxes, scheme_code
from jaxsl.surface._points import Control, Guess, solve
from jaxsl.surface.bulk._stability import Convection, Layer, RichardsonProblem
from jaxsl.surface.coupled._equations import SLOWEST_SPEED, Equations, Transfer, Turbulence
from jaxsl.surface.coupled._fixed_pass import fixed_pass, stepped
from jaxsl.surface.coupled._search import search
from jaxsl.surface.roughness._own import with_own_models_traced

_Result = TypeVar("_Result", bound=Fluxes)


class CoupledInputs(Protocol):
    """A solver's arguments, as a pytree whose leaves broadcast."""

    def equations(self, closure: Closure) -> Equations: ...


def _equations(closure: Closure, inputs: CoupledInputs) -> Equations:
    equations = inputs.equations(closure)
    return cast_floats(equations, equations.wind.dtype)


class _Coupled(NamedTuple):
    """The equations, solved for all unknowns together."""

    equations: Equations
    guess: Guess | None

    def fixed_pass(self) -> Root:
        return fixed_pass(*self)

    def stepped(self, steps: int) -> Root:
        return stepped(*self, steps)

    def search(self, wanted: Array) -> Root:
        return search(*self, wanted)


def _is_bulk(e: Equations) -> bool:
    """Whether zeta alone is unknown, as it is with fixed roughness and one profile for scalars."""
    one_profile = e.q_step is None or (e.geometry.height_q is None and e.geometry.z0q is None)
    is_fixed = len(e.axes) == 2 and not any(e.geometry.modelled[:2])
    return one_profile and is_fixed and e.integrals.is_plain


def _as_bulk(e: Equations, guess: Guess | None) -> RichardsonProblem:
    """The equations in terms of a virtual bulk Richardson number, which are solved much faster."""
    height, height_h, _, z0m, z0h, _ = e.geometry
    assert isinstance(z0m, Array) and isinstance(z0h, Array | None)
    step = e.buoyancy_per_theta * e.theta_step + (
        0.0 if e.q_step is None else e.buoyancy_per_q * e.q_step
    )
    square = e.speed_square(e.wind, jnp.zeros((), e.wind.dtype))
    speed = jnp.sqrt(square)
    per_square, stalled, convection = 1 / square, speed < 2 * SLOWEST_SPEED, None
    if e.gustiness is not None:
        flux_scale = e.closure.kappa**2 / e.closure.prandtl * speed * jnp.maximum(-step, 0.0)
        convection = Convection(e.gustiness, e.wind**2, per_square, flux_scale)
        stalled &= (step > 0) | (e.gustiness.squared(jnp.ones((), speed.dtype)) == 0)
    ratios = z0m * (1 / height), (z0m if z0h is None else z0h) * (1 / height_h)
    layer = Layer(*ratios, 1.0 if height_h is height else height_h / height, convection)
    status = first_problem(e.status, jnp.where(stalled & (step != 0), rootless(step), Status.OK))
    return RichardsonProblem(e.closure, height * step * per_square, speed, layer, status, guess)


def _pose(closure: Closure, inputs: CoupledInputs, guess: Guess | None) -> Solvable:
    return _Coupled(fused(_equations, closure, inputs), guess)


def _pose_as_bulk(closure: Closure, inputs: CoupledInputs, guess: Guess | None) -> Solvable:
    return _as_bulk(inputs.equations(closure), guess)


def _residuals(equations: Equations, unknowns: Unknowns) -> Unknowns:
    return tuple(a - b for a, b in zip(unknowns, equations.sweep(unknowns)[0], strict=True))


def state_by_status(status: Array, value: Array) -> Array:
    """A value that laminar air has too, and NaN where there is no answer."""
    return jnp.where(has_answer(status) | (status == Status.DECOUPLED), value, jnp.nan)


def fluxes_at(equations: Equations, x: Turbulence, now: Transfer, status: Array) -> Fluxes:
    """The outputs, from the unknowns and the profiles there."""
    air, geometry = equations.air, equations.geometry
    status = first_problem(
        status, jnp.where(geometry.fits(now.lengths), 0, Status.NO_SOLUTION.code)
    )

    def flux(value: Array) -> Array:
        return by_status(status, value)

    def state(value: Array) -> Array:
        return state_by_status(status, value)

    # The floor that kept the equations regular in a calm is taken out again.
    ustar = jnp.where((now.wind < 2 * SLOWEST_SPEED) & (x.ustar < SLOWEST_SPEED), 0.0, x.ustar)
    friction = x.ustar / now.speed
    drag = air.density * friction * ustar * (1.0 if x.boost is None else x.boost)
    theta_surface, q_surface, theta_step = air.theta_surface, air.q_surface, equations.theta_step
    if now.depression is not None:
        theta_surface, theta_step = theta_surface - now.depression, theta_step + now.depression
        q_surface = q_surface - (
            now.q_step - (0.0 if equations.q_step is None else equations.q_step)
        )
    ratios = (a * (1 / b) for a, b in zip(now.lengths, geometry.levels, strict=True))
    extrapolated, rain_flux = is_extrapolated(status, x.zeta, equations.closure, *ratios), None
    if air.highest_wind is not None:
        extrapolated |= has_answer(status) & (now.wind > air.highest_wind)
    if air.rain is not None:
        dryness = (q_surface - air.rain.q) * air.latent_heat * (1 / air.heat_capacity)
        rain_flux = air.rain.conductance * (theta_surface - air.rain.temperature + dryness)
        rain_flux = state(jnp.where(air.rain.is_known, rain_flux, jnp.nan))
    # Only laminar air needs these, and a length that does not fit must not spoil a gradient.
    is_laminar = status == Status.DECOUPLED
    depths = map(equations.integrals.laminar, geometry.levels, now.lengths)
    gradients = (
        jnp.where(is_laminar, step, 0.0) / jnp.where(is_laminar, depth, 1.0)
        for step, depth in zip((now.wind, theta_step, now.q_step), depths, strict=True)
    )
    return Fluxes(
        ustar=flux(ustar),
        theta_star=flux(now.theta_star),
        zeta=by_status(status, x.zeta, jnp.inf),
        inv_obukhov_length=by_status(status, x.zeta * (1 / geometry.height), jnp.inf),
        status=status,
        q_star=flux(now.q_star),
        sensible_heat_flux=flux(0.0 - air.heat_capacity * air.density * ustar * now.theta_star),
        latent_heat_flux=flux(0.0 - air.latent_heat * air.density * ustar * now.q_star),
        stress=flux(drag * equations.wind),
        stress_u=flux(drag * air.u),
        stress_v=flux(drag * air.v),
        drag_coefficient=flux(friction**2),
        heat_coefficient=flux(friction * now.heat),
        moisture_coefficient=flux(friction * now.moisture),
        z0m=state(now.lengths[0]),
        z0h=state(now.lengths[1]),
        z0q=state(now.lengths[2]),
        wind=state(now.wind),
        speed=state(jnp.where(now.speed < 2 * SLOWEST_SPEED, 0.0, now.speed)),
        theta_surface=state(theta_surface),
        q_surface=state(q_surface),
        density=state(air.density),
        pressure=state(air.pressure),
        skin_thickness=state(jnp.zeros_like(ustar) if x.thickness is None else x.thickness),
        laminar_gradients=tuple(gradients),
        scheme=jnp.full_like(status, scheme_code(air.scheme)),
        extrapolated=extrapolated,
        rain_heat_flux=rain_flux,
    )


def solve_coupled(
    closure: Closure,
    inputs: CoupledInputs,
    dtype: jnp.dtype,
    control: Control,
    outputs: Callable[[Equations, Turbulence, Transfer, Array], _Result] = fluxes_at,  # type: ignore[assignment]
) -> _Result:
    """The fluxes at each point, in the given precision."""

    def finish(closure: Closure, inputs: CoupledInputs, root: Root) -> _Result:
        equations, solved = _equations(closure, inputs), has_answer(root.status)
        unknowns = root.unknowns[::-1] if _is_bulk(equations) else root.unknowns
        unknowns = tuple(map(jnp.where, [solved] * len(unknowns), unknowns, equations.at_rest))
        x = equations.named(as_root(_residuals, equations, unknowns, solved))
        return outputs(equations, x, equations.transfer(x), root.status)

    def as_array(leaf: Any) -> Any:
        """Defaults arrive as Python numbers, and so do a model's integer fields."""
        return leaf if isinstance(leaf, Shared) else jnp.asarray(leaf, dtype)

    given = closure, with_own_models_traced(inputs, dtype)
    closure, inputs = jax.tree.map(as_array, given, is_leaf=Shared.holds)
    is_long = not _is_bulk(jax.eval_shape(_equations, closure, inputs))
    return solve(_pose if is_long else _pose_as_bulk, finish, closure, inputs, control, is_long)

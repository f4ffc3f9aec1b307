"""What a column run returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.serialization import exportable
from jaxsl._core.status import Status
from jaxsl.column._physics import State, virtual_flux
from jaxsl.surface._solution import Solution


@exportable
class Run(eqx.Module):
    """Means over each output interval. Axes are (*columns, time, height); fluxes point upward.

    Attributes:
        time: the end of each interval, s.
        z, faces: heights of the cells' centres and of their faces, m.
        u, v, theta: wind (m/s) and potential temperature (K) at `z`.
        uw, vw, heat_flux: kinematic fluxes at `faces`, m2/s2 and K m/s, as the steps applied them.
        ustar: the friction velocity, m/s.
        status: the worst `Status` of the surface in each interval. From the first NO_SOLUTION,
            MISSING or INVALID on, a column keeps that status and its values are NaN.
            NOT_CONVERGED also marks a run whose gradient means nothing; see `simulate`.
        final: the `State` at the end, from which another run can start.
        q, moisture_flux: specific humidity (kg/kg) and its flux (m/s); None in a dry run.
        tendency: a `State` of the rates of change, per second, by subsidence and the case's
            `tendencies`; None if it has neither.
        surface: what the surface reports, by name, or None. A `SurfaceBalance` has `theta_surface`
            and the terms of its balance, as in `jaxsl.EnergyBalance`.
    """

    time: Array
    z: Array
    faces: Array
    u: Array
    v: Array
    theta: Array
    uw: Array
    vw: Array
    heat_flux: Array
    ustar: Array
    status: Array
    final: State
    q: Array | None = None
    moisture_flux: Array | None = None
    tendency: State | None = None
    surface: dict[str, Array] | None = None

    @property
    def wtheta(self) -> Array:
        """The heat flux at the ground, K m/s."""
        return self.heat_flux[..., 0]

    @property
    @jax.jit
    def depth(self) -> Array:
        """In m: where the stress first falls to 5 % of the ground's, over 0.95; 0 with no stress.

        This is the boundary-layer depth of the GABLS comparisons.
        """
        squared = self.uw**2 + self.vw**2
        stress = jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1.0)), 0.0)
        excess = stress - 0.05 * stress[..., :1]
        below = jnp.cumsum(excess <= 0, axis=-1)[..., :-1] == 0
        fall = jnp.where(below & (excess[..., 1:] <= 0), -jnp.diff(excess), 0.0)
        share = jnp.where(fall > 0, excess[..., :-1] / jnp.where(fall > 0, fall, 1.0), below)
        height = (share * jnp.diff(self.faces)[..., None, :]).sum(axis=-1)
        return jnp.where(jnp.isnan(self.ustar), jnp.nan, height / 0.95)

    def _virtual_heat_flux(self) -> Array:
        theta, q = self.theta[..., :1], None if self.q is None else self.q[..., :1]
        return virtual_flux(self.heat_flux, self.moisture_flux, theta, q)

    @property
    def entrainment_ratio(self) -> Array:
        """The largest downward buoyancy flux over the ground's; NaN unless that is upward."""
        flux = self._virtual_heat_flux()
        heated = flux[..., 0] > 0
        return jnp.where(heated, -flux.min(axis=-1) / jnp.where(heated, flux[..., 0], 1), jnp.nan)

    @property
    def mixed_layer_depth(self) -> Array:
        """In m: the face where the buoyancy flux is least; NaN unless the ground's is upward."""
        flux = self._virtual_heat_flux()
        height = jnp.take_along_axis(self.faces, flux.argmin(axis=-1), axis=-1)
        return jnp.where(flux[..., 0] > 0, height, jnp.nan)

    @property
    @jax.jit
    def zigzag(self) -> Array:
        """In K, one value a column: the size of grid-scale oscillation in the final theta.

        It is the largest amount by which the step in theta from cell to cell rises and falls by
        turns five times running, and 0 for a smooth profile. Above about 0.005 K, shorten the step.
        """
        spacing = jnp.diff(self.z)
        bend = jnp.diff(jnp.diff(self.final.theta) / spacing) * spacing[..., 1:]
        index = np.arange(bend.shape[-1])[:-4, None] + np.arange(5)
        five = jnp.where(index % 2 == 0, bend[..., index], -bend[..., index])
        return jnp.maximum(five.min(axis=-1), -five.max(axis=-1)).max(axis=-1, initial=0.0)

    def check(self, allow: tuple[Status, ...] = (Status.DECOUPLED,)) -> "Run":
        """Raise ValueError with causes and cures unless every interval is OK or allowed.

        Args:
            allow: the statuses that pass. A decoupled surface is an answer, so it does by default.

        Returns:
            The run itself. Call this outside `jit`.
        """
        try:
            Solution(self.ustar, self.ustar, self.ustar, self.ustar, self.status).check(allow)
        except ValueError as error:
            raise ValueError(
                f"{error}\nA point is one interval of one column. A column is also INVALID unless "
                "its faces rise from 0, its times increase, K >= 0, asymptote > 0, z0 is below "
                "the lowest cell's centre, q <= 0.1, |coriolis| step < 0.2, subsidence "
                "crosses less than a cell in a step, and its physics does not blow up. It is "
                "also NOT_CONVERGED, with finite values but no useful gradient, once disturbances "
                "grow: shorten the step, or make the fluxes of your mixing rise with the gradients."
            ) from None
        return self

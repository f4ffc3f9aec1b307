"""What a flux solver returns."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.serialization import exportable
from jaxsl._core.status import Status

_ADVICE = {
    Status.DECOUPLED: "the Richardson number is beyond the closure's critical value, so fluxes "
    "are zero; try a closure without one, such as hansen1977",
    Status.NO_SOLUTION: "there is no wind over warm ground, more cooling than the wind can carry, "
    "or instability beyond the end of the closure; try gustiness or another closure",
    Status.NOT_CONVERGED: "the steps ran out; give more `steps` or none, or else try float64, and "
    "check that phi is smooth",
    Status.MISSING: "an input is NaN or there are too few levels; fill or mask these points",
    Status.INVALID: "check that temperatures are in kelvin, wind >= 0, z - d > z0 > 0 "
    "and that no input is infinite or a fill value such as 9999",
}


class Scales(eqx.Module):
    """The first fields of every solver's result."""

    ustar: Array
    theta_star: Array
    zeta: Array
    inv_obukhov_length: Array
    status: Array


@exportable
class Solution(Scales):
    """Surface-layer scales at each point. Fluxes are positive upward.

    Attributes:
        ustar: friction velocity, m/s.
        theta_star: temperature scale, K; positive when stable.
        zeta: (z - d)/L at the height of the wind.
        inv_obukhov_length: 1/L, 1/m; 0 at neutral.
        status: a `Status` code for each point.
        extrapolated: whether zeta is outside the closure's `zeta_range`, a level is under five
            roughness lengths above d, or the wind is beyond the range of an air-sea scheme. It is
            None in a `Retrieval`.
    """

    extrapolated: Array | None = eqx.field(default=None, kw_only=True)

    @property
    def wtheta(self) -> Array:
        """The kinematic heat flux -ustar theta_star in K m/s, positive upward."""
        return 0.0 - self.ustar * self.theta_star

    @property
    def obukhov_length(self) -> Array:
        """L in m: positive when stable, +inf at neutral, 0 where decoupled."""
        # NumPy arrays stay NumPy's, and so keep float64 whatever JAX's setting.
        where = jnp.where if isinstance(self.inv_obukhov_length, Array) else np.where
        neutral = self.inv_obukhov_length == 0
        return where(neutral, np.inf, 1 / where(neutral, 1.0, self.inv_obukhov_length))

    def check(self, allow: tuple[Status, ...] = (Status.DECOUPLED,)) -> "Solution":
        """Raise ValueError with counts, causes and cures unless every point is OK or allowed.

        Call it outside `jit`.

        Args:
            allow: other statuses that pass. The laminar regime is an answer, so it does by
                default.

        Returns:
            The solution itself.
        """
        status = np.asarray(self.status)
        problems = []
        for code, advice in _ADVICE.items():
            found = np.argwhere(np.atleast_1d(status) == code)
            if len(found) and code not in allow:
                problems.append(
                    f"{len(found)} of {status.size} points are {code.name} "
                    f"(first at {found[0].tolist()}): {advice}"
                )
        if problems:
            raise ValueError("\n".join(problems))
        return self

"""The stability functions as a tower shows them, under no published form."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsl.closures._closure import Closure

if TYPE_CHECKING:
    import pandas as pd

_NEAR = 0.01
# Away from neutral, each of these values of zeta is the root of 2 times the one before.
NODES = _NEAR * np.sinh(np.log(2) / 2 * np.arange(-33, 34))
NAMES = ("phi_m", "phi_h", "richardson")
_ROUND = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 50.0)


class Band(NamedTuple):
    """A curve's values, and the ends of their 95 % intervals."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(frozen=True)
class CriticalRi:
    """What a tower shows of a critical Richardson number.

    Attributes:
        answer: "levels off"; "still rises"; or "cannot tell", if the records do not reach so far.
        interval: 95 %, of Ri_cr. Unless Ri levels off it is open above, and begins at the lower
            end of the band of the largest Ri seen.
        value: where Ri levels off; otherwise the largest Ri seen.
        zeta: the largest z/L seen, among the records that a limit on z/L removed too.
    """

    answer: str
    interval: tuple[float, float]
    value: float
    zeta: float

    def __str__(self) -> str:
        low, high = self.interval
        if self.answer == "levels off":
            return f"Ri levels off at {self.value:.3g} ({low:.3g} to {high:.3g})."
        bound = f"Ri_cr is above {low:.2g}, or there is none"
        if self.answer == "still rises":
            return f"Ri still rises at z/L = {self.zeta:.2g}, the largest seen: {bound}."
        if not low:
            return "No stable records tell whether Ri levels off."
        return f"The records, up to z/L = {self.zeta:.2g}, cannot tell if Ri levels off: {bound}."


@dataclasses.dataclass(frozen=True)
class Curves:
    """phi_m, phi_h and Ri against zeta = (z - d)/L, with 95 % bands that hold at each zeta alone.

    The bands allow for the nuisance terms and the clustering. They take kappa and the neutral
    Prandtl number as the fit does: held, unless `also_free` names them.

    Attributes:
        closure: the fitted free form, which serves wherever a closure does.
        zeta_range: what the records cover, at the highest anemometer. Beyond it the bands come
            from the priors.
        critical: what they show of a critical Ri.
        nodes, reach: values of zeta, and there half the width of each band in logarithms.
    """

    closure: Closure
    zeta_range: tuple[float, float]
    critical: CriticalRi
    nodes: tuple[float, ...] = dataclasses.field(repr=False)
    reach: dict[str, tuple[float, ...]] = dataclasses.field(repr=False)

    def _band(self, name: str, zeta: ArrayLike) -> Band:
        zeta = np.asarray(zeta, float)
        curve: Callable[[np.ndarray], jax.Array] = getattr(self.closure, name)
        with jax.enable_x64(True):
            value = np.asarray(curve(zeta))
        place, nodes = (np.arcsinh(np.divide(x, _NEAR)) for x in (zeta, self.nodes))
        factor = np.exp(np.interp(place, nodes, self.reach[name]))
        ends = value / factor, value * factor
        return Band(value[()], np.minimum(*ends), np.maximum(*ends))

    def phi_m(self, zeta: ArrayLike) -> Band:
        """The dimensionless shear.

        Args:
            zeta: the stability, of any shape; positive when stable.

        Returns:
            (value, low, high), each like zeta.
        """
        return self._band("phi_m", zeta)

    def phi_h(self, zeta: ArrayLike) -> Band:
        """The dimensionless temperature gradient.

        Args:
            zeta: the stability, of any shape; positive when stable.

        Returns:
            (value, low, high), each like zeta.
        """
        return self._band("phi_h", zeta)

    def richardson(self, zeta: ArrayLike) -> Band:
        """The gradient Richardson number.

        Args:
            zeta: the stability, of any shape; positive when stable.

        Returns:
            (value, low, high), each like zeta and of its sign.
        """
        return self._band("richardson", zeta)

    def to_pandas(self, zeta: ArrayLike | None = None) -> "pd.DataFrame":
        """The curves as a table.

        Args:
            zeta: its stabilities; by default 1, 2 and 5 times powers of ten, within `zeta_range`.

        Returns:
            The columns zeta; phi_m, phi_h and richardson, each also with _low and _high; and
            covered, which is False beyond `zeta_range`.
        """
        import pandas as pd

        (low, high), usual = self.zeta_range, np.hstack([np.negative(_ROUND[::-1]), 0.0, _ROUND])
        at = np.ravel(usual if zeta is None else np.asarray(zeta, float))
        columns = {
            name + end: values
            for name in NAMES
            for end, values in zip(("", "_low", "_high"), self._band(name, at), strict=True)
        }
        table = pd.DataFrame({"zeta": at, **columns, "covered": (low <= at) & (at <= high)})
        return table[table.covered].reset_index(drop=True) if zeta is None else table

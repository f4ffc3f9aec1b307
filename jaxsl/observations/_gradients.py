"""The classic analysis of a tower: gradients between levels, scaled by the measured fluxes."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.observations._levels import references
from jaxsl.observations._profiles import Profiles, mean_over_levels
from jaxsl.observations._screen import without_impossible
from jaxsl.physics.constants import GRAVITY, KAPPA, VIRTUAL_COEFFICIENT

if TYPE_CHECKING:
    import pandas as pd

_APART = 1.05  # Sensors whose heights differ by less than this factor are one level.
Pair = tuple[np.ndarray, np.ndarray]


def _levels(z: np.ndarray, values: np.ndarray) -> Pair:
    """Each record's heights and values from the ground up, twins averaged and gaps last."""
    z = np.where(np.isfinite(values) & (z > 0), z, np.nan)
    order = np.argsort(z, axis=1)
    z, values = (np.take_along_axis(array, order, axis=1) for array in (z, values))
    level = np.cumsum(~(z < _APART * np.hstack([0 * z[:, :1], z[:, :-1]])), axis=1)
    means = [
        [mean_over_levels(np.where((level == k + 1) & (z > 0), x, np.nan)) for x in (z, values)]
        for k in range(z.shape[1])
    ]
    heights, values = np.reshape(means, (z.shape[1], 2, len(z))).transpose(1, 2, 0)
    return heights, values


def _layers(z: np.ndarray, values: np.ndarray) -> Pair:
    """Between neighbouring levels, the logarithmic mean height and the slope against ln z.

    That slope is exact at that height for any log-linear profile.
    """
    z, values = _levels(z, values)
    span = np.diff(np.log(z), axis=1)
    return np.diff(z, axis=1) / span, np.diff(values, axis=1) / span


def _at(z: np.ndarray, known: Pair, beyond: float = math.inf) -> np.ndarray:
    """Values interpolated linearly to heights, and held up to a factor `beyond` their ends."""
    heights = known[0]
    if not heights.shape[1]:
        return np.full(z.shape, np.nan)
    last = np.maximum(np.isfinite(heights).sum(axis=1, keepdims=True) - 1, 0)
    below = (heights[:, None] <= z[..., None]).sum(axis=2) - 1
    ends = np.clip(below, 0, last), np.clip(below + 1, 0, last)
    (low, high), (first, second) = ([np.take_along_axis(x, i, 1) for i in ends] for x in known)
    share = np.where(high > low, z - low, 0.0) / np.where(high > low, high - low, 1.0)
    is_near = (z > low / beyond) & (z < high * beyond)
    return np.where(is_near, first + share * (second - first), np.nan)


def _gradients(obs: Profiles) -> dict[str, np.ndarray]:
    """At the middle of each layer between anemometers, (records, layers)."""
    z, shear = _layers(obs.z_wind - obs.d, obs.wind)
    lapse, moisture = (
        _at(z, _layers(getattr(obs, f"z_{name}") - obs.d, getattr(obs, name)), 2.0)
        for name in ("theta", "q")
    )
    theta = references(obs)[0][:, None]
    buoyancy = GRAVITY * (lapse / theta + VIRTUAL_COEFFICIENT * np.nan_to_num(moisture))
    ri = z * buoyancy / np.where(shear == 0, np.nan, shear) ** 2
    return {"z": z, "shear": shear / z, "theta_gradient": lapse / z, "richardson": ri}


def largest_richardson(obs: Profiles, spiked: np.ndarray) -> float:
    """The median Ri of the highest layer, over the fiftieth of the records that are most stable.

    The whole tower ranks the records, since one layer's largest values are noise in a small shear.
    """
    found = _gradients(obs)
    is_sheared = (found["shear"] > 0) & ~spiked[:, None]
    ri = np.where(is_sheared, found["richardson"], np.nan)
    if not (usable := np.isfinite(ri).any(axis=1)).any():
        return math.nan
    ri, z = ri[usable], found["z"][usable]
    lapse, shear = (
        mean_over_levels(np.where(np.isfinite(ri), found[name][usable] * z, np.nan))
        for name in ("theta_gradient", "shear")
    )
    chosen = np.argsort(lapse / shear**2)[-max(3, len(ri) // 50) :]
    top = np.argmax(np.where(np.isfinite(ri), z, 0.0), axis=1)
    return float(np.median(ri[chosen, top[chosen]]))


def _shared_correlation(table: "pd.DataFrame") -> tuple[float, float]:
    """Spearman's, of phi_m with zeta in stable air: as measured, and with the inputs shuffled."""
    stable = table[(table.zeta > 0) & table.phi_m.notna()]
    if len(stable) < 10:
        return math.nan, math.nan
    ustar = np.random.default_rng(0).permutation(stable.ustar.to_numpy()) / stable.ustar
    shear = np.random.default_rng(1).permutation((stable.phi_m * stable.ustar).to_numpy())
    pairs = (stable.zeta, stable.phi_m), (stable.zeta / ustar**3, shear / stable.ustar / ustar)
    measured, shuffled = (float(a.rank().corr(b.rank())) for a, b in pairs)
    return measured, shuffled


def local_analysis(obs: Profiles, *, kappa: float = KAPPA) -> "pd.DataFrame":
    """The classic table of gradients, Ri, and phi from the local fluxes. Nothing is fitted.

    Gradients are differences in ln z between neighbouring levels. Fluxes are interpolated between
    their sensors and held beyond them. phi_m and zeta share the measured ustar, whose error alone
    correlates them (Klipp and Mahrt 2004); a fit's `curves` do not suffer from that.

    Args:
        obs: the observations, with wind at two levels or more. Impossible values count as missing.
        kappa: von Karman's constant, > 0.

    Returns:
        A row for each record and layer between anemometers: record (its position in `obs`), time
        if known, z (m above the displacement), shear (1/s), theta_gradient (K/m), richardson, ustar
        (m/s), wtheta (K m/s, upward), zeta, phi_m and phi_h. What needs a flux or a gradient that
        was not measured is NaN. `attrs["correlation"]` is the rank correlation of phi_m with zeta
        in stable air, and `attrs["self_correlation"]` what remains with ustar and shear shuffled.

    >>> import jaxsl
    >>> table = jaxsl.local_analysis(jaxsl.datasets.prairie_grass())
    >>> table.z.round(2).unique()[:3].tolist()
    [0.36, 0.72, 1.44]
    """
    import pandas as pd

    if not isinstance(obs, Profiles):
        raise TypeError("local_analysis takes the Profiles of one site")
    if not 0 < kappa < math.inf:
        raise InputError(f"kappa is {kappa}; give a positive number, such as 0.4")
    obs, _, mostly = without_impossible(obs.replace(extra={}), {})
    found = _gradients(obs)
    if mostly or not np.isfinite(z := found["z"]).any():
        raise InputError("gradients need possible winds at two heights; check the units and levels")

    def local(name: str) -> np.ndarray:
        heights = getattr(obs, f"z_{name}") - obs.d
        return _at(z, _levels(np.where(heights > 0, heights, 1.0), getattr(obs, name)))

    theta, ustar = references(obs)[0][:, None], local("ustar")
    ustar, lightening = (
        np.where(ustar > 0, ustar, np.nan),
        VIRTUAL_COEFFICIENT * theta * local("wq"),
    )
    heat, virtual, lightening = local("wtheta"), local("wtheta_v"), np.nan_to_num(lightening)
    heat = np.where(np.isnan(heat), virtual - lightening, heat)
    virtual = np.where(np.isnan(virtual), heat + lightening, virtual)
    found |= {
        "ustar": ustar,
        "wtheta": heat,
        "zeta": -kappa * GRAVITY * z * virtual / (theta * ustar**3),
        "phi_m": kappa * z * found["shear"] / ustar,
        "phi_h": -kappa * z * found["theta_gradient"] * ustar / np.where(heat == 0, np.nan, heat),
    }
    record, layer = np.nonzero(np.isfinite(z))
    first = {"record": record} | ({} if obs.time is None else {"time": obs.time[record]})
    table = pd.DataFrame(first | {name: values[record, layer] for name, values in found.items()})
    names = ("correlation", "self_correlation")
    table.attrs.update(zip(names, _shared_correlation(table), strict=True))
    return table

"""phi and Ri against zeta: the curves, the fitted form, published forms and the local analysis."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator

from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import closure as published
from jaxsl.closures.learned._closure import learned_sides, members
from jaxsl.inference._curves import NAMES
from jaxsl.inference._result import FitResult
from jaxsl.observations._gradients import local_analysis
from jaxsl.observations._levels import level_count
from jaxsl.plot._common import (
    FITTED,
    OTHER,
    PLAIN_NUMBERS,
    corrected,
    draw_quartiles,
    panels,
    quartiles_by_zeta,
)

_PUBLISHED = {"dyer1974": "--", "beljaars_holtslag1991": "-.", "grachev2007": ":"}
_LABELS = (r"$\phi_m$", r"$\phi_h$", "Ri")
_NEAREST = 0.01  # The logarithmic axes begin so near neutral.
_TICKS = np.outer(10.0 ** np.arange(-3, 4), [1, 2, 5]).ravel()


def _values(closure: Closure, zeta: np.ndarray) -> np.ndarray:
    phi_m, phi_h = (np.asarray(phi(zeta), float) for phi in (closure.phi_m, closure.phi_h))
    return np.stack([phi_m, phi_h, zeta * phi_h / phi_m**2])


def _observed(result: FitResult) -> tuple[list[np.ndarray], str]:
    """The quartiles of the local analysis by zeta, and their label.

    The fit's own scales stand in for fluxes that were not measured.
    """
    obs, records = result.observations, result.records
    if obs is None or records is None or level_count(obs, "wind").max() < 2:
        return [], ""
    means = {name: corrected(result, name) for name in ("wind", "theta")}
    obs, label = obs.replace(**means, d=result.site.d), "local analysis: median, quartiles"
    if not (obs.ustar.size and (obs.wtheta.size or obs.wtheta_v.size)):
        fitted = {name: getattr(records, name) for name in ("ustar", "wtheta", "wtheta_v")}
        obs, label = obs.without_fluxes().replace(**fitted), "gradients over the fitted fluxes"
    table = local_analysis(obs, kappa=float(result.closure.kappa))
    if np.isfinite(shuffled := table.attrs["self_correlation"]):
        own = table.attrs["correlation"]
        label += f"\n(stable phi_m with z/L: r = {own:.2f}; shuffled, {shuffled:.2f})"
    return [quartiles_by_zeta(table.zeta.to_numpy(), table[x].to_numpy()) for x in NAMES], label


def log_axes(axes: Axes, sign: int, end: float, low: float, high: float) -> None:
    """Both axes are logarithmic, since a scale that joins the two sides would bend the curves."""
    axes.set(xscale="log", yscale="log", xlim=(_NEAREST, end)[::sign], ylim=(low, high))
    for axis, ticks in (
        (axes.xaxis, _TICKS[::3]),
        (axes.yaxis, _TICKS[:: 1 if high < 300 * low else 3]),
    ):
        axis.set(major_locator=FixedLocator(ticks.tolist()), minor_locator=NullLocator())
        axis.set_major_formatter(PLAIN_NUMBERS)
    axes.set_xlabel("z/L, stable" if sign > 0 else "\N{MINUS SIGN}z/L, unstable")


def _draw_side(
    row: np.ndarray, result: FitResult, sign: int, observed: tuple[list[np.ndarray], str]
) -> None:
    end = max(sign * result.curves.zeta_range[sign > 0], 0.1) if result.curves else 2.0
    size = np.geomspace(_NEAREST, end, 80)
    zeta, signs = sign * size, np.array([[1], [1], [sign]])
    fitted = signs * _values(result.closure, zeta)
    others = {name: signs * _values(published(name), zeta) for name in list(_PUBLISHED)[: 2 + sign]}
    each = (
        [signs * _values(own, zeta) for own in members(result.closure)]
        if learned_sides(result.closure)
        else []
    )
    for number, (axes, name) in enumerate(zip(row, NAMES, strict=True)):
        drawn = [fitted[number], others["dyer1974"][number]]
        if result.curves:
            value, *ends = signs[number] * np.array(getattr(result.curves, name)(zeta))
            axes.plot(size, value, color=FITTED, lw=2, label="measured, with its 95 % band")
            axes.fill_between(size, *ends, color=FITTED, alpha=0.22, lw=0)
            drawn += [np.clip(edge, value / 3, value * 3) for edge in ends]
        axes.plot(size, fitted[number], color=OTHER, label=f"{result.closure.name}, fitted")
        for own in each[: len(each) * (len(each) > 1)]:
            axes.plot(size, own[number], color=OTHER, lw=0.4)
        for label, own in others.items():
            axes.plot(size, own[number], _PUBLISHED[label], color="0.5", lw=1, label=label)
        if observed[0]:
            quartiles = observed[0][number] * np.vstack([[sign], *[signs[number]] * 3])
            quartiles[1:] = np.sort(quartiles[1:], axis=0)
            draw_quartiles(axes, quartiles[:, (quartiles[0] > 0) & (quartiles[2] > 0)], observed[1])
        log_axes(axes, sign, end, np.nanmin(drawn) / 1.3, np.nanmax(drawn) * 1.3)
        axes.set_ylabel("\N{MINUS SIGN}" * int(signs[number, 0] < 0) + _LABELS[number])


def stability(result: FitResult) -> Figure:
    """phi_m, phi_h and Ri against z/L: the curves and their bands, the fitted form, published ones.

    Dots are the local analysis, whose phi_m shares its ustar with z/L and so flatters any curve. An
    ensemble's members are thin lines. A side that the records do not reach is left out.

    Args:
        result: a fit. One that was saved has no dots, and one of format 1 or 2 no curves.

    Returns:
        A Matplotlib figure.
    """
    low, high = result.curves.zeta_range if result.curves else (-1.0, 1.0)
    signs = [sign for sign, end in ((1, high), (-1, -low)) if end > 2 * _NEAREST] or [1]
    figure, grid = panels(len(signs), 3, 0.6 + 3.1 * len(signs))
    observed = _observed(result)
    for row, sign in zip(grid, signs, strict=True):
        _draw_side(row, result, sign, observed)
    legend = grid[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure

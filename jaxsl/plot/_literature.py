"""A fit among the values that Hansen (1977) collected."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import closure
from jaxsl.inference._result import FitResult
from jaxsl.inference.model._estimate import Estimate
from jaxsl.papers._published import PUBLISHED_BETA, PUBLISHED_RI_CR, Published
from jaxsl.plot._common import FITTED, OBSERVED, OTHER, PLAIN_NUMBERS, panels

_NO_LIMIT = 1.5  # A preset with no critical value is drawn here, as an arrow.
_LATER = (
    *("businger1971", "dyer1974", "hogstrom1988", "holtslag_debruin1988"),
    *("beljaars_holtslag1991", "hogstrom1996", "cheng_brutsaert2005", "grachev2007", "gryanik2020"),
)


@functools.cache
def _later_presets() -> tuple[dict[str, float], dict[str, float]]:
    """Their Ri_cr, and the slope of their phi_m in nearly neutral stable air."""

    def values(closures: list[Closure]) -> Any:
        return jnp.array([[each.ri_cr, (each.phi_m(1e-3) - 1) / 1e-3] for each in closures]).T

    critical, slopes = jax.jit(values)([closure(name) for name in _LATER]).tolist()
    return dict(zip(_LATER, critical, strict=True)), dict(zip(_LATER, slopes, strict=True))


def _draw(
    axes: Axes,
    name: str,
    published: Sequence[Published],
    presets: dict[str, float],
    found: Estimate | None,
) -> None:
    rows = [(row.low, row.high, row.source, OBSERVED) for row in published]
    rows += [(value, value, preset, OTHER) for preset, value in presets.items()]
    rows.sort(key=lambda row: row[0] + row[1])
    for place, (low, high, _, colour) in enumerate(rows):
        ends = "o-" if math.isfinite(low) else ">"
        x = [low, high] if math.isfinite(low) else [_NO_LIMIT] * 2
        axes.plot(x, [place, place], ends, ms=3.5, lw=1, color=colour)
    labels = [source + " (none)" * math.isinf(low) for low, _, source, _ in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    for label, row in zip(axes.get_yticklabels(), rows, strict=True):
        label.set_color(row[3])
    axes.set(xscale="log", xlabel=name, ylim=(-1, len(rows)))
    axes.grid(axis="y", color="0.93")
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=PLAIN_NUMBERS)
    axes.xaxis.set_minor_formatter(NullFormatter())
    if found is not None and found.determined and math.isinf(found.stderr):
        axes.axvline(found.value, color=FITTED)
        axes.set_title(f"this fit: {found.value:.3g}, with no interval", color=FITTED, fontsize=10)
    elif found is not None and found.determined and found.value > 0:
        axes.axvline(found.value, color=FITTED)
        axes.axvspan(
            max(found.interval[0], found.value / 100),
            found.interval[1],
            color=FITTED,
            alpha=0.2,
            lw=0,
        )
        axes.set_title(
            f"this fit: {found.value:.3g}, with its 95 % interval", color=FITTED, fontsize=10
        )
    else:
        axes.set_title("this fit gives no value", fontsize=10)


def literature(result: FitResult) -> Figure:
    """The fitted Ri_cr and beta_m beside Tables I and II of Hansen (1977), and later presets.

    Args:
        result: a fit, which may be a saved one.

    Returns:
        A Matplotlib figure.
    """
    figure, ((left, right),) = panels(1, 2, 7.2)
    critical, slopes = _later_presets()
    _draw(left, "Ri_cr", PUBLISHED_RI_CR, critical, result.parameters.get("ri_cr"))
    beta = result.parameters.get("beta_m", result.parameters.get("beta"))
    _draw(right, "beta for momentum", PUBLISHED_BETA, slopes, beta)
    return figure

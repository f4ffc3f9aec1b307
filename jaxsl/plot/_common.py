"""What the figures of a fit share."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter

from jaxsl._core.errors import InputError
from jaxsl.inference._result import FitResult
from jaxsl.inference._retrieval import Retrieval
from jaxsl.observations._levels import sensor_keys
from jaxsl.observations._profiles import Profiles

FITTED, OTHER, OBSERVED = "#0b61a4", "#c4590c", "0.25"
PLAIN_NUMBERS = FuncFormatter(lambda value, position: f"{value:g}")
_FEWEST_IN_A_BIN = 5


class FittedRecords(NamedTuple):
    """The parts of a fit that are not saved with it."""

    obs: Profiles
    records: Retrieval
    residuals: dict[str, np.ndarray]


def data_of(result: FitResult) -> FittedRecords:
    """A fit's records, or an error if it was loaded from a file."""
    if result.sites:
        raise InputError("this fit is of several sites; draw each of result.sites")
    if result.observations is None or result.records is None or result.residuals is None:
        raise InputError("a saved fit holds no records to draw; fit again and draw that result")
    return FittedRecords(result.observations, result.records, result.residuals)


def corrected(result: FitResult, variable: str) -> np.ndarray:
    """The readings without their sensors' fitted offsets and gains."""
    obs, site = data_of(result).obs, result.site
    offsets = np.array([site.offsets.get(key, 0.0) for key in sensor_keys(obs)[variable]])
    gains = np.array([site.gains.get(key, 1.0) for key in sensor_keys(obs)[variable]])
    return np.asarray((getattr(obs, variable) - offsets) / gains)


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    """A page-wide figure and its (rows, columns) axes."""
    figure = Figure(figsize=(10, height), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def zeta_axis(axes: Axes, label: str = "z/L") -> None:
    """Logarithmic on both sides of neutral, and smooth through it."""
    axes.set_xscale("asinh", linear_width=0.1)
    axes.xaxis.set_major_locator(FixedLocator([-100, -10, -1, -0.1, 0, 0.1, 1, 10, 100]))
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
    axes.set_xlabel(label)


def quartiles_by_zeta(zeta: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rows of the median zeta and the values' three quartiles, in thirds of a decade of zeta."""
    usable = np.isfinite(zeta) & np.isfinite(values)
    zeta, values = zeta[usable], values[usable]
    sizes = np.logspace(-5 / 3, 2, 12)
    bins = np.digitize(zeta, np.hstack([-sizes[::-1], 0, sizes]))
    rows = [
        [np.median(zeta[bins == each]), *np.quantile(values[bins == each], [0.25, 0.5, 0.75])]
        for each in np.flatnonzero(np.bincount(bins) >= _FEWEST_IN_A_BIN)
    ]
    return np.reshape(rows, (-1, 4)).T


def draw_quartiles(axes: Axes, quartiles: np.ndarray, label: str | None = None) -> None:
    """Medians, with bars over the middle half."""
    zeta, low, middle, high = quartiles
    bars = [middle - low, high - middle]
    axes.errorbar(zeta, middle, bars, fmt="o", ms=3.5, lw=0.9, color=OBSERVED, label=label)

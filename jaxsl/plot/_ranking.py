"""Closures ranked on held-out days."""

import numpy as np
from matplotlib.figure import Figure

from jaxsl.inference.assess._ranking import Comparison
from jaxsl.plot._common import FITTED, OTHER, PLAIN_NUMBERS, panels


def ranking(comparison: Comparison) -> Figure:
    """Each closure's held-out cost above the best one's, with its 95 % interval.

    Args:
        comparison: what `compare` returned.

    Returns:
        A Matplotlib figure.
    """
    names = list(dict.fromkeys(rank.name for rank in comparison.ranking))
    figure, ((axes,),) = panels(1, 1, 1.4 + 0.3 * len(names))
    for refitted, label, colour, shift in (
        (True, "refitted", FITTED, -0.13),
        (False, "as given", OTHER, 0.13),
    ):
        ranks = [rank for rank in comparison.ranking if rank.refitted == refitted]
        if ranks:
            places = [names.index(rank.name) + shift for rank in ranks]
            half = np.array([rank.interval[1] - rank.difference for rank in ranks])
            differences = [rank.difference for rank in ranks]
            axes.errorbar(differences, places, xerr=half, fmt="o", ms=4, color=colour, label=label)
    axes.axvline(0, color="0.6", lw=0.8, zorder=0)
    axes.set_yticks(range(len(names)), names, parse_math=False)
    if comparison.score == "cost":
        axes.set_xscale("symlog", linthresh=0.1)
        lows = np.array([rank.interval[0] for rank in comparison.ranking])
        axes.set_xlim(left=1.2 * lows[np.isfinite(lows)].min(initial=0.0) - 0.01)
        axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
        axes.set_xlabel("cost of a held-out record above the best closure's")
    else:
        axes.set_xlabel(f"held-out {comparison.measure}, above the best one's")
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(axis="y", color="0.93")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure

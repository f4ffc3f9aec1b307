"""The profiles and the history of a column run."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from jaxsl._core.errors import InputError
from jaxsl.column import Run

_HISTORIES = {
    "ustar": r"$u_*$ (m/s)",
    "wtheta": r"surface $\overline{w\theta}$ (K m/s)",
    "depth": "depth (m)",
}


def column(run: Run, *, ranges: Mapping[str, tuple[float, float]] | None = None) -> Figure:
    """One column's profiles over its last interval, and its ustar, heat flux and depth in time.

    Args:
        run: the result of `column.simulate` for one column.
        ranges: the (low, high) of any of "ustar", "wtheta" and "depth", to draw as a bar at the
            last interval, such as the spread of other models.

    Returns:
        A Matplotlib figure. It shows humidity and the mixed layer's depth if the run has them.
    """
    if np.ndim(run.ustar) != 1:
        raise InputError("the run has many columns; pick one by jax.tree.map(lambda x: x[i], run)")
    if unknown := set(ranges or ()) - _HISTORIES.keys():
        raise InputError(f"ranges has no use for {min(unknown)}; give {', '.join(_HISTORIES)}")
    ends = np.asarray(run.time) / 3600
    figure = Figure(figsize=(11, 7), layout="constrained")
    upper, lower = figure.subfigures(2, 1, height_ratios=(3, 2), squeeze=False)[:, 0]
    upper.suptitle(f"means from {ends[-1] - ends[0]:g} to {ends[-1]:g} h", fontsize="medium")

    panels = {
        "wind (m/s)": (run.z, {"u": run.u, "v": run.v}),
        r"$\theta$ (K)": (run.z, {"theta": run.theta}),
        "momentum flux (m²/s²)": (run.faces, {"uw": run.uw, "vw": run.vw}),
        "heat flux (K m/s)": (run.faces, {"heat": run.heat_flux}),
    }
    if run.q is not None:
        panels["q (g/kg)"] = run.z, {"q": 1000 * run.q}
    profiles = upper.subplots(1, len(panels), sharey=True)
    for axes, (label, (heights, curves)) in zip(profiles, panels.items(), strict=True):
        for name, values in curves.items():
            axes.plot(np.asarray(values)[-1], heights, label=name)
        axes.set_xlabel(label)
        axes.locator_params(axis="x", nbins=4)
        if len(curves) > 1:
            axes.legend(frameon=False)
    profiles[0].set(ylabel="height (m)", ylim=(0, np.asarray(run.faces)[-1]))

    middles = ends - ends[0] / 2
    for axes, (name, label) in zip(lower.subplots(1, 3), _HISTORIES.items(), strict=True):
        if ranges and name in ranges:
            axes.vlines(middles[-1], *ranges[name], color="0.75", linewidth=10)
        axes.plot(middles, getattr(run, name), ".-")
        axes.set(xlabel="time (h)", ylabel=label, xlim=(0, ends[-1]))
    if np.isfinite(np.asarray(run.mixed_layer_depth)).any():
        axes.lines[0].set_label("of the stress")
        axes.plot(middles, run.mixed_layer_depth, ".-", label="of the mixed layer")
        axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
        axes.legend(frameon=False, fontsize="small", loc="upper left")
    return figure

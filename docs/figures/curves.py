"""Draw curves.png: python docs/figures/curves.py DATA, with the folder of docs/validation.md."""

import sys
from pathlib import Path

import numpy as np

import jaxsl
from jaxsl.plot._common import panels
from jaxsl.plot._stability import log_axes

COLOURS = ("#0b61a4", "#c4590c", "#1c7a3d")
CURVES = {
    "phi_m": (r"$\phi_m$", 1, 60),
    "phi_h": (r"$\phi_h$", 1, 60),
    "richardson": ("Ri", 0.01, 1),
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    towers = {
        "Prairie Grass": (jaxsl.datasets.prairie_grass(), np.inf),
        "CASES-99 to 25 m": (jaxsl.read_profiles(folder / "cases99_30min.csv"), 25),
        "SHEBA": (jaxsl.read_profiles(folder / "sheba_stable.csv"), np.inf),
    }
    figure, (row,) = panels(1, 3, 3.9)
    for (label, (obs, top)), colour in zip(towers.items(), COLOURS, strict=True):
        curves = jaxsl.fit("dyer1974", obs, screen=jaxsl.Screen(max_height=top)).curves
        zeta = np.geomspace(0.01, curves.zeta_range[1], 100)
        print(label, curves.critical)
        for axes, name in zip(row, CURVES, strict=True):
            value, low, high = getattr(curves, name)(zeta)
            axes.plot(
                zeta,
                value,
                color=colour,
                label=f"{label}: Ri {curves.critical.answer}".replace("Ri cannot", "cannot"),
            )
            axes.fill_between(zeta, low, high, color=colour, alpha=0.18, lw=0)
    zeta = np.geomspace(0.01, 30, 100)
    for axes, (name, (label, *limits)) in zip(row, CURVES.items(), strict=True):
        axes.plot(zeta, getattr(jaxsl.closure("dyer1974"), name)(zeta), "k--", lw=1, label="Dyer")
        log_axes(axes, 1, zeta[-1], *limits)
        axes.set_ylabel(label)
    legend = row[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)

"""`solve_energy_balance` from desert noon to polar night: does it converge, close and choose well?

Give a smaller number of points for a quick look: `python -m bench.balance 100000`.
"""

import sys
from functools import partial

import jax
import numpy as np

import jaxsl
from bench.scan import balance_roots
from bench.timing import print_table

PIECES = {"z0h": jaxsl.roughness.Zilitinkevich(), "gustiness": jaxsl.Gustiness()}


def any_weather(points, night=False):
    """With `night`, light winds under clear skies, where there can be several roots."""
    uniform = partial(np.random.default_rng(4).uniform, size=points)
    theta, pressure = uniform(225, 320), uniform(6e4, 1.04e5)
    ice = (theta < 278) & (uniform() < 0.7)
    vapor = uniform(0.05, 1) * 611 * np.exp(17.5 * (theta - 273.15) / (theta - 32.2))
    sky = uniform(0.55, 0.75 if night else 1.0) * 5.67e-8 * theta**4
    return {
        "wind": uniform(1, 7) if night else 10 ** uniform(-1, 1.45),
        **{"theta": theta, "q": 0.622 * vapor / pressure, "pressure": pressure},
        **{"z": uniform(2, 40), "z0m": 10 ** uniform(-4, -0.7)},
        "shortwave": np.maximum(uniform(-1100, 1100), 0) * (not night),
        **{"longwave": sky, "emissivity": uniform(0.85, 1)},
        "albedo": np.where(ice, uniform(0.4, 0.9), uniform(0.05, 0.4)),
        "ground_temperature": np.minimum(theta + uniform(-12, 12), np.where(ice, 273.15, 400)),
        "ground_conductance": 10 ** uniform(-1, 0.5 if night else 1.7),
        "surface_resistance": np.where(ice, 0, 10 ** uniform(0, 4)),
        **{"max_temperature": np.where(ice, 273.15, np.inf), "ice": ice.astype(float)},
    }


def imbalance(x, s):
    """In W/m2, from the inputs, the skin's temperature and the turbulent fluxes."""
    x, s = jax.tree.map(np.float64, (x, s))
    net = x["emissivity"] * (x["longwave"] - 5.67e-8 * s.theta_surface**4)
    ground = x["ground_conductance"] * (s.theta_surface - x["ground_temperature"])
    spent = s.sensible_heat_flux + s.latent_heat_flux + ground + s.melt
    return (1 - x["albedo"]) * x["shortwave"] + net - spent


def disagreements(name, inputs, solved, sample):
    """The points whose answer is not the scan's nearest root, and how many have several roots."""
    wrong, several = [], 0
    for i in sample:
        roots = balance_roots(name, {key: np.float64(x[i]) for key, x in inputs.items()})
        roots, found = (
            [x for x in roots if abs(x[0]) < 1e5],
            (solved.zeta[i], solved.theta_surface[i]),
        )
        several += len(roots) > 1
        if not (
            np.isclose(found, roots[0], (2e-3, 0), (1e-4, 5e-3)).all() if roots else found[0] > 1e5
        ):
            wrong.append((i, solved.status[i], found, roots))
    return wrong, several


def main(points=1_000_000):
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in ("dyer1974", "beljaars_holtslag1991"):
        for dtype in (np.float64, np.float32):
            for night in (False, True):
                inputs = jax.tree.map(dtype, any_weather(points, night))
                solved = jax.device_get(jaxsl.solve_energy_balance(name, **inputs, **PIECES))
                sample, good = range(min(points // 1000, 500)), solved.status <= 1
                wrong, several = disagreements(name, inputs, solved, sample)
                print(*wrong[:8], sep="\n", end="\n" * bool(wrong), file=sys.stderr)
                worst = np.abs(imbalance(inputs, solved))[good].max()
                label = f"{name}, {dtype.__name__}, {'clear nights' if night else 'any weather'}"
                counts = len(sample), several, len(wrong)
                rows.append([label, f"{100 * good.mean():.4f}", f"{worst:.1g}", *counts])
    header = ["Solved, %", "Largest imbalance, W/m²", "Scanned", "with several roots"]
    print_table([f"{points:,} points", *header, "not the nearest"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

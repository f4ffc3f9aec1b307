"""How often the curves' bands hold the truth, whatever its form; and what each screen does."""

import argparse
from collections import Counter

import numpy as np

import jaxsl
from bench.scenarios import TRUTH, phi, tower
from bench.timing import print_table

FORMS = ("dyer", "hansen", "beljaars", "grachev")
ZETA = np.array([-2, -1, -0.3, -0.1, 0.05, 0.1, 0.2, 0.4, 1, 2, 5])
ANSWERS = ("levels off", "still rises", "cannot tell")
GRASS = {"z": (0.25, 0.5, 1, 2, 4, 8, 16), "z0m": 0.007, "windiness": 0.7, "days": 25}
SCREENS = {
    "none": {"min_ustar": 0, "min_wind": 0},
    "`max_zeta=0.5`": {"max_zeta": 0.5},
    "`min_zeta=-0.5`": {"min_zeta": -0.5},
    "`min_ustar=0.18`": {"min_ustar": 0.18},
    "`min_wind=3.5`": {"min_wind": 3.5},
    "`directions`": {"directions": [(180, 300)]},
    "`min_height=2`": {"min_height": 2},
    "`max_height=10`": {"max_height": 10},
}


def observed(form, seed, is_short, fluxes):
    """A month of half-hours, or 71 runs at the heights of Prairie Grass."""
    data = tower("ideal", seed, form=form, fluxes=fluxes, **(GRASS if is_short else {}))[0]
    return jaxsl.Profiles(**data)[:: 17 if is_short else 1]


def hits(curves, form):
    """For each curve, whether its band holds the truth at each stability that is covered."""
    zeta = ZETA[(curves.zeta_range[0] <= ZETA) & (curves.zeta_range[1] >= ZETA)]
    m, h = phi(form, zeta)
    bands = curves.phi_m(zeta), curves.phi_h(zeta), curves.richardson(zeta)
    pairs = zip(bands, (m, h, zeta * h / m**2), strict=True)
    return [(low <= truth) & (truth <= high) for (_, low, high), truth in pairs]


def share(held):
    return f"{100 * np.mean(held):.0f} %"


def bands(seeds):
    rows = []
    for is_short in (False, True):
        for fluxes in (True, False):
            fits = {
                form: [
                    jaxsl.fit("dyer1974", observed(form, 1000 * i + x, is_short, fluxes))
                    for x in seeds
                ]
                for i, form in enumerate(FORMS)
            }
            each = [result for own in fits.values() for result in own]
            held = np.hstack([hits(x.curves, form) for form, own in fits.items() for x in own])
            gamma = np.array([x.parameters["gamma_m"].interval for x in each])
            widths = [np.ptp(band := x.curves.phi_m(0.4)) / band.value for x in each]
            said = [Counter(x.curves.critical.answer for x in own) for own in fits.values()]
            rows.append(
                [
                    f"{'71 runs' if is_short else 'a month'}, {'sonic' if fluxes else 'no fluxes'}",
                    *map(share, [*held, (gamma[:, 0] < 16) & (gamma[:, 1] > 16)]),
                    share(np.median(widths)),
                    *(
                        ", ".join(str(own[x]) for x in ANSWERS)
                        for own in (said[0], sum(said[1:], Counter()))
                    ),
                ]
            )
    header = ["Tower", "phi_m", "phi_h", "Ri", "gamma_m", "Band of phi_m(0.4)"]
    print_table([*header, "Dyer's: levels off, rises, cannot tell", "The other forms"], rows)


def screens(seeds):
    noise, rows = {"ustar_noise": (0.03, 0.1), "wtheta_noise": (0.005, 0.2)}, []
    towers = [jaxsl.Profiles(**tower("ideal", seed, **noise)[0]) for seed in seeds]
    truth = {name: value for name, value in TRUTH.items() if name != "ri_cr"}
    for label, limits in SCREENS.items():
        fits = [
            jaxsl.fit("dyer1974", obs, screen=jaxsl.Screen(**limits)).parameters for obs in towers
        ]
        means = [f"{np.mean([x[k].value for x in fits]) / v:.2f}" for k, v in truth.items()]
        held = [x[k].interval[0] < v < x[k].interval[1] for x in fits for k, v in truth.items()]
        rows.append([label, *means, share(held)])
    print_table(["Screen", *truth, "Cover"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    for study in (bands, screens):
        study(range(200, 200 + parser.parse_args().seeds))

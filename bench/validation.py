"""Fits and fluxes on the CASES-99 and SHEBA towers: python -m bench.validation FOLDER."""

import argparse
from pathlib import Path

import numpy as np

import jaxsl
from bench.timing import print_table
from jaxsl.report._wording import number, span

CONSTANTS = ("gamma_m", "gamma_h", "beta_m", "beta_h", "ri_cr")
_FILES = ("cases99_30min.csv", "sheba_stable.csv")
_SENSORS = {
    "wind": ["WS_5m", "WS_10m", "WS_20m"],
    "theta": ["TA_5m", "TA_15m", "TA_25m"],
    "ustar": ["USTAR_10m"],
    "wtheta_v": ["WTS_10m"],
}


def cases99_selection(path):
    """The complete half-hours of eight sensors, with ustar > 0.1 m/s and -2 < z/L < 1 at 10 m."""
    obs, fields = jaxsl.read_profiles(path), {}
    for name, sensors in _SENSORS.items():
        columns = [obs.sensors[name].index(sensor) for sensor in sensors]
        fields |= {key: getattr(obs, key)[:, columns] for key in (name, f"z_{name}")}
    obs = jaxsl.Profiles(
        **fields, time=obs.time, wind_direction=obs.wind_direction, sensors=_SENSORS
    )
    ustar, flux = obs.ustar[:, 0], obs.wtheta_v[:, 0]
    with np.errstate(all="ignore"):
        zeta = -10 * 0.4 * 9.81 * flux / (obs.theta.mean(axis=1) * ustar**3)
    return obs[np.isfinite(obs.wind).all(axis=1) & (ustar > 0.1) & (zeta > -2) & (zeta < 1)]


def plain_fit(obs):
    """The plain model under the starting error sizes, which an independent solver has fitted."""
    screen = jaxsl.Screen(min_wind=0)
    return jaxsl.fit("dyer1974", obs, errors=jaxsl.Errors(), screen=screen, nuisance=False)


def held_out_fluxes(obs, calibrate, folds=5):
    """ustar and the buoyancy flux from profiles alone, each day under a fit to other days."""
    fold = np.unique(obs.time.astype("datetime64[D]"), return_inverse=True)[1] % folds
    found = np.full((2, len(obs)), np.nan)
    for held in fold == np.arange(folds)[:, None]:
        retrieval = jaxsl.retrieve(calibrate(obs[~held]), obs[held].without_fluxes())
        found[:, held] = retrieval.ustar, retrieval.wtheta_v
    return found


def rms_errors(obs, found):
    return np.sqrt(np.mean((found - [obs.ustar[:, 0], obs.wtheta_v[:, 0]]) ** 2, axis=1))


def row_of(label, result, names=CONSTANTS):
    found = [result.parameters[name] for name in names]
    cells = [f"{number(e.value)} ({span(e.interval)})" if e.stderr < np.inf else "" for e in found]
    kinds = ", ".join(finding.kind for finding in result.findings)
    return [label, result.n_profiles, *cells, result.verdict + f": {kinds}" * bool(kinds)]


def variances(folder):
    obs = jaxsl.read_profiles([folder / _FILES[0], folder / "cases99_variances.csv"])
    screen, names = jaxsl.Screen(max_height=25), ["sigma_w", "sigma_theta"]
    result = jaxsl.fit("dyer1974", obs, screen=screen, observables=names)
    constants = [f"{name}.{own}" for name in names for own in ("neutral", "unstable", "stable")]
    print_table(["Data", "Records", *constants, "Verdict"], [row_of("to 25 m", result, constants)])


def constants(folder):
    cases, sheba = (jaxsl.read_profiles(folder / name) for name in _FILES)
    rows = []
    for top in (15, 25, 55):
        for nuisance in (True, False):
            result = jaxsl.fit(
                "dyer1974", cases, screen=jaxsl.Screen(max_height=top), nuisance=nuisance
            )
            rows.append(row_of(f"CASES-99 to {top} m" + ", plain" * (not nuisance), result))
    rows.append(row_of("SHEBA", jaxsl.fit("dyer1974", sheba)))
    screens = {"cases": jaxsl.Screen(max_height=25)}
    both = jaxsl.fit("dyer1974", {"cases": cases, "sheba": sheba}, screen=screens)
    rows.append(row_of("CASES-99 to 25 m, and SHEBA", both))
    print_table(["Data", "Records", *CONSTANTS, "Verdict"], rows)
    print({name: number(site.site.z0m) for name, site in both.sites.items()}, "\n")


def fluxes(folder):
    obs, rows = cases99_selection(folder / _FILES[0]), []
    calibrations = {
        "the default": lambda part: jaxsl.fit("dyer1974", part),
        "the free form": lambda part: jaxsl.fit("free", part),
        "with Dyer's constants held": lambda part: jaxsl.fit("dyer1974", part, ()),
        "the plain model": lambda part: jaxsl.fit("dyer1974", part, nuisance=False),
        "`jaxsl fluxes`, with no flux seen on any day": lambda part: jaxsl.fit(
            "dyer1974", part.without_fluxes(), (), offsets=False
        ),
    }
    for label, calibrate in calibrations.items():
        found = held_out_fluxes(obs, calibrate)
        median = np.median(np.abs(found[1] - obs.wtheta_v[:, 0]))
        rows.append([label, *(f"{x:.4f}" for x in (*rms_errors(obs, found), median))])
    print_table(["Calibration", "ustar RMS", "Heat flux RMS", "Heat flux median"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"holds {' and '.join(_FILES)}")
    folder = parser.parse_args().folder
    constants(folder)
    variances(folder)
    fluxes(folder)

"""Learned roughness against presets and a plain network: python bench/sheba.py sheba_bulk.csv

The file holds hourly means from the SHEBA tower (doi:10.5065/D65H7DNS), and is not part of jaxsl.
"""

import argparse

import jax
import numpy as np
import pandas as pd

import jaxsl
from jaxsl import neural
from jaxsl.inference._options import Options
from jaxsl.inference.assess._folds import deal
from jaxsl.inference.assess._held_out_fluxes import hold_out
from jaxsl.inference.learn._bulk_records import screened_sample
from jaxsl.inference.learn._scheme import as_model

PRESETS = ("dyer1974", "beljaars_holtslag1991", "cheng_brutsaert2005", "grachev2007", "gryanik2020")
FEATURES = {"theta": (255.0, 12.0), "wind": (5.0, 2.5), "sine": (0.0, 0.7), "cosine": (0.0, 0.7)}


def read(path):
    table = pd.read_csv(path)
    theta, bearing = table.TA_10m + 273.15 + 0.098, np.radians(table.WD_10m - table.boom)
    obs = jaxsl.Profiles(
        z_wind=10,
        wind=table[["WS_10m"]],
        z_theta=10,
        theta=theta.to_frame(),
        theta_surface=table.T_surface + 273.15,
        ustar=table.USTAR,
        pressure=100 * table.P,
        time=pd.Timestamp("1996-12-31") + pd.to_timedelta(table.day, "D"),
        features=np.column_stack([theta, table.WS_10m, np.sin(bearing), np.cos(bearing)]),
    )
    return obs.with_energy_fluxes(sensible=table.H)


def networks(seed, with_phi):
    roughness = neural.Roughness(FEATURES, key=seed)
    found = {"learned roughness": neural.Scheme("gryanik2020", roughness)}
    if with_phi:
        closure = neural.closure("gryanik2020", key=seed)
        found["learned roughness and phi"] = neural.Scheme(closure, roughness)
    return found | {"plain network": neural.FluxNetwork(key=seed)}


def gain(squares, reference, blocks):
    """The fall in RMS error in per cent, and its 95 % interval from resampled blocks."""
    sums = blocks.sums(np.nan_to_num([squares, reference]))
    draws = np.random.default_rng(0).integers(blocks.total, size=(10_000, blocks.total))
    resampled = sums[:, draws].sum(axis=2)
    low, high = np.quantile(100 - 100 * np.sqrt(resampled[0] / resampled[1]), [0.025, 0.975])
    return f"{100 - 100 * np.sqrt(sums[0].sum() / sums[1].sum()):.1f} ({low:.1f} to {high:.1f})"


def main(path, seeds, phi):
    jax.config.update("jax_enable_x64", True)
    options = Options(screen=jaxsl.Screen(min_wind=0, min_ustar=0))
    sample = screened_sample({"": read(path)}, options)
    folds = deal(sample, 10, 5)
    units = np.column_stack([np.ones(len(folds.number)), sample.sites[""].flux_factors()[0]])

    def errors(model, seed=0):
        fluxes = hold_out(as_model(model), sample, folds, options, neural.Training(), 10 * seed)[1]
        return units * (fluxes - sample.records.fluxes)[:, :2]

    # Each entry holds squared errors, as (seeds, records, fluxes).
    found = {f"`{name}`, refitted": errors(name)[None] ** 2 for name in PRESETS}
    best = [min(found, key=lambda name: np.nanmean(found[name][..., k])) for k in range(2)]
    for name in networks(0, phi):
        each = np.stack([errors(networks(seed, phi)[name], seed) for seed in range(seeds)])
        found |= {name: each**2, f"{name}, mean of the seeds": each.mean(axis=0)[None] ** 2}
    mean = {name: each.mean(axis=0).T for name, each in found.items()}

    print(f"{len(folds.number)} hours, {folds.description}, {seeds} seeds.\n")
    print("| Scheme | ustar, m/s | Gain, % | H, W/m² | Gain, % |\n" + "|---" * 5 + "|")
    for name, each in found.items():
        cells = []
        for k, digits in enumerate((4, 2)):
            rms = np.sqrt(np.nanmean(each[..., k], axis=1))
            cells.append(
                " to ".join(dict.fromkeys(f"{x:.{digits}f}" for x in (rms.min(), rms.max())))
            )
            reference = mean[best[k]][k]
            cells.append("" if name == best[k] else gain(mean[name][k], reference, folds.days))
        print(f"| {name} | {' | '.join(cells)} |")
    for name in (name for name in found if name.startswith("learned")):
        rival = mean["plain network" + ", mean of the seeds" * name.endswith("seeds")]
        ustar, heat = (gain(mean[name][k], rival[k], folds.days) for k in range(2))
        print(f"\n{name}, over the plain network, %: ustar {ustar}, H {heat}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--phi", action="store_true", help="learn phi too, which is slow")
    main(**vars(parser.parse_args()))

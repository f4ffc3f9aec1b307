"""Observations as a bulk scheme sees them: one wind, one step in temperature, and the fluxes."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._core.errors import InputError, naming
from jaxsl.closures._presets import as_closure
from jaxsl.inference._options import Options
from jaxsl.inference._screening import retrieved_inv_length
from jaxsl.inference.assess._conclusion import total_screening
from jaxsl.inference.assess.checks._blunders import blunders
from jaxsl.inference.model._first_guess import guess_roughness
from jaxsl.inference.solve._setup import given_roughness, with_displacement
from jaxsl.observations._levels import median_over_levels
from jaxsl.observations._profiles import FLUXES, Profiles
from jaxsl.observations._screen import Screen, Screening, screen_records, screen_values


class Step(NamedTuple):
    """A scalar at two heights above d. Where the lower is the surface, `z_low` is NaN."""

    top: Any
    z: Any
    low: Any
    z_low: Any


class BulkRecords(NamedTuple):
    """The first axis counts records. Heights are above the displacement."""

    wind: Any
    z: Any
    theta: Step
    q: Step | None  # It is NaN in a record that has no step in humidity.
    z0m: Any  # This is the site's own, or NaN.
    features: Any
    fluxes: Any  # The measured `FLUXES` lie along the last axis, and are NaN where missing.

    def taking(self, index: Any) -> "BulkRecords":
        return jax.tree.map(lambda leaf: leaf[index], self)

    @property
    def is_complete(self) -> np.ndarray:
        return np.isfinite(self.wind + self.theta.top + self.theta.low)


def in_chunks(function: Callable[[BulkRecords], Any], records: BulkRecords, size: int) -> Any:
    """A function of each record, called on equal chunks so that it compiles for one shape only."""
    count = len(records.wind)
    chunks = np.resize(np.arange(count), (-(-count // size), size))
    parts = jax.device_get([function(records.taking(index)) for index in chunks])
    return jax.tree.map(lambda *own: np.concatenate(own)[:count], *parts)


def _outermost(obs: Profiles, name: str, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """Each record's highest value (or its lowest, for a sign of -1) and its height; or NaN."""
    values, z = getattr(obs, name), getattr(obs, f"z_{name}") - obs.d
    z = np.where(np.isfinite(values + z), z, np.nan)
    end = sign * np.fmax.reduce(sign * z, axis=1, initial=np.nan)
    return median_over_levels(np.where(z == end[:, None], values, np.nan)), end


def _step(obs: Profiles, name: str) -> Step:
    """From the surface to the highest level. Without a surface value, from the lowest level."""
    (top, z), (low, z_low) = _outermost(obs, name, 1), _outermost(obs, name, -1)
    low = np.where(z_low < z, low, np.nan)
    surface = median_over_levels(getattr(obs, f"{name}_surface"))
    known = np.isfinite(surface)
    return Step(top, z, np.where(known, surface, low), np.where(known, np.nan, z_low))


def bulk_records(obs: Profiles) -> BulkRecords:
    """Every record, complete or not."""
    return BulkRecords(
        *_outermost(obs, "wind", 1),
        _step(obs, "theta"),
        _step(obs, "q"),
        np.full(len(obs), np.nan if obs.z0m is None else obs.z0m),
        np.empty((len(obs), 0)) if obs.features is None else obs.features,
        np.stack([median_over_levels(getattr(obs, name)) for name in FLUXES], axis=1),
    )


def without_idle_humidity(records: BulkRecords) -> BulkRecords:
    """The records with no `q` if none has a step in it, since the dry solver is cheaper."""
    assert records.q is not None
    return records if np.isfinite(records.q.top + records.q.low).any() else records._replace(q=None)


class Sample(NamedTuple):
    """The screened records of all sites, one site after another."""

    sites: dict[str, Profiles]
    records: BulkRecords
    screening: Screening
    kept: np.ndarray  # For each record given, whether it passed the screen.
    typical_z0m: float
    warnings: list[str]


def _screened(obs: Profiles, options: Options) -> tuple[Profiles, Screening, list[str]]:
    # Choosing records by their measured ustar would bias a scheme that is trained to give it.
    screen, z0m = options.screen or Screen(min_ustar=0.0), given_roughness(obs, options)
    if not isinstance(z0m, float | None):
        raise InputError("z0m must be a length in m here; a `neural.Scheme` holds a network")
    obs = with_displacement(obs, options).replace(z0m=z0m)
    obs, report = screen_values(obs, screen, obs.d + (z0m or 0.0), {}, {})
    records = bulk_records(obs)
    report = report._losing("no wind, or no step in temperature", ~records.is_complete)
    report = report._losing("no measured flux", ~np.isfinite(records.fluxes).any(axis=1))
    dyer, before = as_closure("dyer1974"), np.asarray(report.reasons == "")
    report = screen_records(obs, screen, report, lambda x: retrieved_inv_length(dyer, x, options))
    if not np.any(report.reasons == ""):
        why = "; ".join(str(report).splitlines()) or "there are none"
        raise InputError(
            f"no record is left ({why}). Each needs a wind, a temperature, either theta_surface "
            "or a second temperature, and a measured flux"
        )
    kept = obs[report.reasons == ""]
    warnings = [finding.message for finding in blunders(kept)]
    if screen.min_ustar > 0 and np.any(records.fluxes[before, 0] < screen.min_ustar):
        warnings.append(
            "Records were chosen by their measured ustar, which biases a scheme that is trained "
            "on them toward more of it in light wind. Give min_ustar=0."
        )
    return kept, report, warnings


def screened_sample(sites: Mapping[str, Profiles], options: Options) -> Sample:
    """Screen each site, and put their records together. An error says which site it is about."""
    kept, reports, warnings = {}, {}, []
    for name, own in options.by_site(sites).items():
        with naming(name):
            kept[name], reports[name], found = _screened(sites[name], own)
        warnings += [f"{name}: " * bool(name) + message for message in found]
    parts = [bulk_records(obs) for obs in kept.values()]
    if len({part.features.shape[1] for part in parts}) > 1:
        raise InputError("the sites have different numbers of features; give each the same ones")
    if len(unknown := [name for name, obs in kept.items() if obs.z0m is None]) > 1:
        warnings.append(
            f"No z0m was given for {', '.join(unknown)}, so they share one, unless features tell "
            "them apart. Give each site's own if it is known."
        )
    records = without_idle_humidity(jax.tree.map(lambda *own: np.concatenate(own), *parts))
    lengths = [
        obs.z0m or guess_roughness(obs) for name, obs in kept.items() if name in (unknown or kept)
    ]
    return Sample(
        kept,
        _with_reachable_fluxes(records),
        total_screening(reports),
        np.hstack([report.reasons == "" for report in reports.values()]),
        float(np.exp(np.mean(np.log(lengths)))),
        warnings,
    )


def _with_reachable_fluxes(records: BulkRecords) -> BulkRecords:
    """The records without the moisture fluxes that no scheme could give, for want of a step."""
    fluxes = records.fluxes.copy()
    is_dry = True if records.q is None else np.isnan(records.q.top + records.q.low)
    fluxes[:, FLUXES.index("wq")] = np.where(is_dry, np.nan, fluxes[:, FLUXES.index("wq")])
    return records._replace(fluxes=fluxes)

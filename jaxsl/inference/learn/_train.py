"""Train a bulk scheme, or a plain network, on the error of its fluxes."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsl._core.text import counted
from jaxsl.closures._closure import Closure
from jaxsl.inference._options import Options
from jaxsl.inference._screening import by_site
from jaxsl.inference.assess._skill import Skill, score
from jaxsl.inference.learn._bulk_records import Sample, screened_sample
from jaxsl.inference.learn._days import split_days
from jaxsl.inference.learn._fit import has_converged, history_of, training_findings
from jaxsl.inference.learn._on_fluxes import check_training, train_networks
from jaxsl.inference.learn._options import History, Training
from jaxsl.inference.learn._scheme import FluxNetwork, Model, Scheme, as_model
from jaxsl.inference.learn._scheme_constants import (
    fit_constants,
    free_names,
    limits_of,
    shifted,
    with_lengths,
)
from jaxsl.inference.learn._trainer import TrainingState
from jaxsl.observations._clusters import Clusters, find_clusters, joined
from jaxsl.observations._profiles import FLUXES, Profiles
from jaxsl.observations._screen import Screen, Screening
from jaxsl.physics.constants import GRAVITY, KAPPA


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trained:
    """What `train` returns. `jaxsl.save` keeps its `scheme`.

    Attributes:
        scheme: the trained `Scheme` or `FluxNetwork`.
        converged: whether the error stopped falling.
        n_profiles: the records used.
        skill: for each measured flux, the errors on those records. They flatter the scheme:
            `compare` gives the errors on days or sites that it has not seen.
        training: the cost at each check; None if there were only constants to fit.
        screening: what was left out, and why.
        warnings: what to know before using the scheme.
    """

    scheme: Scheme | FluxNetwork
    converged: bool
    n_profiles: int
    skill: dict[str, Skill]
    training: History | None
    screening: Screening
    warnings: tuple[str, ...]


class Outcome(NamedTuple):
    """A model that was fitted to some of a sample's records, and its fluxes for all of them."""

    model: Model
    fluxes: np.ndarray
    converged: bool
    undetermined: tuple[str, ...] = ()
    state: TrainingState | None = None
    held_out: np.ndarray | None = None


def at_start(model: Model, sample: Sample) -> Model:
    """The model, checked against the sample. An untrained scheme starts from its typical z0m."""
    if isinstance(model, Scheme) or model._is_trained:
        model._check_features(sample.records.features.shape[1])
    if isinstance(model, FluxNetwork) or model._is_trained:
        return model
    ratio = float(model.roughness.z0h / model.roughness.z0m)
    return with_lengths(model, sample.typical_z0m, ratio * sample.typical_z0m)


def constants_fitted(
    scheme: Scheme, sample: Sample, admitted: np.ndarray, options: Options
) -> Outcome:
    """The scheme with its constants fitted to the admitted records, and its weights as they are."""
    limits = limits_of(
        scheme, sample.records, free_names(scheme.closure, options.free, options.also_free)
    )
    found = fit_constants(scheme, sample.records, 1.0 * admitted, limits)
    return Outcome(shifted(scheme, found.shift, np), *found[1:])


def fit_to(
    model: Model,
    sample: Sample,
    admitted: np.ndarray,
    clusters: Clusters,
    options: Options,
    training: Training,
    seed: int,
) -> Outcome:
    """Fit or train a model on the admitted records. `free=()` leaves its closure as it is."""
    records, trains_closure = sample.records, options.free is None or len(options.free) > 0
    free = (
        free_names(model.closure, options.free, options.also_free)
        if isinstance(model, Scheme)
        else []
    )
    if isinstance(model, Scheme) and not model._weights(trains_closure):
        return constants_fitted(model, sample, admitted, options)
    check_training(model, training)
    split = split_days(training, clusters, sample.kept, admitted, seed)
    model, fluxes, state = train_networks(
        model, records, split, free, trains_closure, training, seed, options.progress
    )
    return Outcome(model, fluxes, has_converged(state, training), (), state, split.held_out)


def _conclude(outcome: Outcome, sample: Sample, clusters: Clusters) -> Trained:
    records, warnings, history = sample.records, list(sample.warnings), None
    fluxes = outcome.fluxes
    if failed := int(np.isnan(fluxes).all(axis=1).sum()):
        warnings.append(f"The scheme gives no flux for {counted(failed, 'record')}.")
    if outcome.undetermined:
        warnings.append(f"The fluxes cannot tell {', '.join(outcome.undetermined)}.")
    if outcome.state is not None and outcome.held_out is not None:
        ustar, heat, buoyancy = fluxes.T[:3]
        ustar = np.where(ustar > 0, ustar, np.nan)
        buoyancy = np.where(np.isnan(buoyancy), heat, buoyancy)
        zeta = -KAPPA * GRAVITY * records.z * buoyancy / (records.theta.top * ustar**3)
        history = history_of(outcome.state, outcome.held_out, zeta)
        warnings += [
            x.message for x in training_findings(outcome.state, history, outcome.converged)
        ]
        if clusters.warning and outcome.held_out.any():
            warnings.append(
                "Too few days are dated, so single records were held out: the network may overfit."
            )
    elif not outcome.converged:
        warnings.append("The fit of the constants did not converge.")
    skill = {name: score(fluxes[:, k], records.fluxes[:, [k]]) for k, name in enumerate(FLUXES)}
    return Trained(
        scheme=outcome.model,
        converged=outcome.converged,
        n_profiles=len(fluxes),
        skill={name: found for name, found in skill.items() if found is not None},
        training=history,
        screening=sample.screening,
        warnings=tuple(warnings),
    )


def train(
    scheme: Scheme | FluxNetwork | Closure | str,
    obs: Profiles | Mapping[str, Profiles],
    *,
    free: Sequence[str] | None = None,
    training: Training | None = None,
    screen: Screen | None = None,
    cluster: str | int = "auto",
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Trained:
    """Train a scheme so that its fluxes, from one level and the surface, match the measured ones.

    The constants are fitted first, with z0h and any z0m that a site does not give. Then the
    networks train. The loss is each flux's squared error over its mean square. The mean values are
    taken as exact, so this makes a predictor: `jaxsl.fit` is the way to measure a constant. The
    work is done in float64, and docs/learning.md has the method.

    Args:
        scheme: what to train. A closure or a preset's name gets constant roughness lengths.
        obs: records with a wind, a temperature, `theta_surface` or a lower temperature, and a
            measured flux; or those of several sites by name, which share the scheme.
        free: the closure's constants to fit; by default those of the sides that have no network.
            `()` leaves the closure as it is, weights and all, and trains the roughness alone.
        training: how to train the networks; by default `Training()`. It takes no checkpoint.
        screen: which sensors and records to admit; by default `Screen(min_ustar=0)`.
        cluster: what is held out whole for validation: "day", "record" or a number of days.
        seed: of the validation days and the minibatches.
        progress: called with a line of text as the work goes on.

    Returns:
        The trained scheme, with its errors, its history and any warnings.
    """
    if isinstance(scheme, Profiles):
        raise TypeError("train takes the scheme first, and then the observations")
    model, options = as_model(scheme), Options(free=free, screen=screen, progress=progress)
    with jax.enable_x64(True):
        sample = screened_sample(by_site(obs, "train"), options)
        clusters = joined([find_clusters(own, cluster) for own in sample.sites.values()])
        everything, start = np.ones(len(clusters.number), bool), at_start(model, sample)
        outcome = fit_to(start, sample, everything, clusters, options, training or Training(), seed)
        return _conclude(outcome, sample, clusters)

"""`compare` by the error of the fluxes on days or sites that were held out."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._core.text import counted
from jaxsl.inference._options import Nuisance, Options
from jaxsl.inference.assess._folds import Folds, deal
from jaxsl.inference.assess._ranking import Candidate, Comparison, Rank, Verdict, ranked
from jaxsl.inference.learn._bulk_records import Sample, screened_sample
from jaxsl.inference.learn._options import Training
from jaxsl.inference.learn._scheme import FluxNetwork, Model, predicted
from jaxsl.inference.learn._train import Outcome, at_start, constants_fitted, fit_to
from jaxsl.observations._clusters import Clusters
from jaxsl.observations._profiles import FLUXES, Profiles

_USED_OPTIONS = ("also_free", "z0m", "d", "screen", "progress")
_NO_VERDICT = Verdict("cannot tell", "flux errors do not judge that; compare by cost")


class HeldOut(NamedTuple):
    """A model's fluxes for each record, from a fit that saw nothing of that record's fold."""

    name: str
    refitted: bool
    outcome: Outcome


def hold_out(
    model: Model, sample: Sample, folds: Folds, options: Options, training: Training, seed: int
) -> Outcome:
    """The fluxes of each fold from a fit to the others, and the constants of a fit to all."""
    model = at_start(model, sample)

    def judge(masks: list[np.ndarray]) -> Iterator[tuple[np.ndarray, bool]]:
        for number, out in enumerate(masks):
            own = options.labelled(f"fold {number + 1}")
            found = fit_to(model, sample, ~out, folds.days, own, training, seed + number)
            yield found.fluxes[out], found.converged

    fluxes, converged = folds.held_out(judge)
    if isinstance(model, FluxNetwork):
        return Outcome(model, fluxes, converged)
    # The constants reported are those that training starts from.
    whole = constants_fitted(model, sample, np.ones(len(fluxes), bool), options)
    return whole._replace(fluxes=fluxes, converged=converged)


def _rows(
    name: str,
    model: Model,
    refit: bool,
    sample: Sample,
    folds: Folds,
    options: Options,
    training: Training,
    seed: int,
) -> Iterator[HeldOut]:
    """A model as given, and refitted. A network that was never trained has only the second row."""
    options = options.labelled(name)
    is_blank = not model._is_trained and (isinstance(model, FluxNetwork) or bool(model._weights()))
    if model._is_trained and (isinstance(model, FluxNetwork) or model.roughness.features):
        fluxes = predicted(at_start(model, sample), sample.records)
        yield HeldOut(name, False, Outcome(model, fluxes, True))
    elif not is_blank:
        held = dataclasses.replace(options, free=())
        yield HeldOut(name, False, hold_out(model, sample, folds, held, training, seed))
    if refit or is_blank:
        fresh = model._untrained()
        yield HeldOut(name, True, hold_out(fresh, sample, folds, options, training, seed))


def ranked_by_rms(
    rows: list[HeldOut], flux: str, sample: Sample, clusters: Clusters
) -> tuple[Rank, ...]:
    """The rows in the order of their RMS errors in one flux."""
    column = FLUXES.index(flux)
    measured = sample.records.fluxes[:, column]
    present, candidates = np.isfinite(measured), []
    for name, refitted, (model, fluxes, converged, undetermined, *_) in rows:
        squares = (fluxes[:, column] - measured)[present] ** 2
        rms = np.sqrt(squares.mean())
        # These are the tangent of the square root at the mean square. Their mean is the RMS error,
        # and their scatter gives its standard error by the delta method.
        costs = (rms + squares / max(rms, 1e-300)) / 2
        if np.isfinite(rms):
            candidates.append(Candidate(name, refitted, model, costs, converged, undetermined))
    return ranked(candidates, clusters._replace(number=clusters.number[present]))


def _warnings(rows: list[HeldOut], named: Mapping[str, Model], column: int) -> Iterator[str]:
    for row in rows:
        if lacking := int(np.isnan(row.outcome.fluxes[:, column]).sum()):
            label = f"{row.name} {'refitted' if row.refitted else 'as given'}"
            yield f"{label} gives no flux for {counted(lacking, 'record')}, and is not ranked."
    for name, model in named.items():
        if model._is_trained:
            yield f"{name} as given is trained: if it saw these days, its error flatters it."


def compare_fluxes(
    sites: Mapping[str, Profiles],
    named: Mapping[str, Model],
    flux: str,
    refit: bool,
    folds: int,
    cluster: str | int,
    options: Options,
    training: Training,
    seed: int,
) -> Comparison:
    """`compare` with a flux as its score. It needs float64 enabled."""
    for field in dataclasses.fields(options):
        value, harmless = getattr(options, field.name), (field.default, False, Nuisance(), {})
        is_set = value is not field.default and (np.ndim(value) or value not in harmless)
        if is_set and field.name not in _USED_OPTIONS:
            raise InputError(
                f"{field.name} belongs to the score by cost; a score by flux error takes "
                f"{', '.join(_USED_OPTIONS)}"
            )
    sample = screened_sample(sites, options)
    present = np.isfinite(sample.records.fluxes)
    measured = [name for name, own in zip(FLUXES, present.T, strict=True) if own.any()]
    if flux not in measured:
        raise InputError(f"the records cannot score {flux}; choose from {', '.join(measured)}")
    dealt = deal(sample.sites.values(), cluster, folds)
    for model in named.values():
        at_start(model, sample)  # A mistake in the last model should not wait for the first's fits.
    rows = [
        row
        for name, model in named.items()
        for row in _rows(name, model, refit, sample, dealt, options, training, seed)
    ]
    complete = [row for row in rows if np.isfinite(row.outcome.fluxes[:, FLUXES.index(flux)]).all()]
    warnings = [*sample.warnings, dealt.independent.warning]
    warnings += _warnings(rows, named, FLUXES.index(flux))
    if not complete:
        raise InputError(" ".join(filter(None, warnings)))
    by_flux = {name: ranked_by_rms(complete, name, sample, dealt.independent) for name in measured}
    return Comparison(
        by_flux[flux],
        _NO_VERDICT,
        _NO_VERDICT,
        n_profiles=int(present[:, FLUXES.index(flux)].sum()),
        held_out=dealt.description,
        screening=sample.screening,
        warnings=tuple(filter(None, warnings)),
        score=flux,
        by_flux=by_flux,
    )

"""Rank closures by how well they fit days or sites that they were not fitted to."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._numerics.threads import in_threads
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.closures.learned._closure import is_trained, learned_sides, preset_of
from jaxsl.inference._options import Options
from jaxsl.inference._screening import by_site
from jaxsl.inference.assess._conclusion import total_screening
from jaxsl.inference.assess._critical import largest_richardson
from jaxsl.inference.assess._held_out_costs import BASELINE, Baseline, baseline, cross_validate
from jaxsl.inference.assess._held_out_fluxes import compare_fluxes
from jaxsl.inference.assess._held_out_networks import cross_train, resuming_folds
from jaxsl.inference.assess._ranking import Candidate, Comparison, ranked, verdicts
from jaxsl.inference.assess._sensors import spiked_records
from jaxsl.inference.assess.checks._blunders import blunders
from jaxsl.inference.learn._fit import only_site
from jaxsl.inference.learn._loss import check_features
from jaxsl.inference.learn._options import Training
from jaxsl.inference.learn._scheme import Model, as_model
from jaxsl.inference.solve._forms import forms_of
from jaxsl.inference.solve._stages import fitted_zeta
from jaxsl.observations._profiles import FLUXES, Profiles

_Named = TypeVar("_Named", Closure, Model)

# One closure of each kind of stable side, and then the other Kansas constants.
_USUAL = (
    *("dyer1974", "obukhov1946", "holzman1943", "hansen1977"),
    *("beljaars_holtslag1991", "grachev2007", "businger1971", "hogstrom1988"),
)


def _by_name(closures: Any, convert: Callable[[Any], _Named]) -> dict[str, _Named]:
    if isinstance(closures, Mapping):
        return {name: convert(closure) for name, closure in closures.items()}
    named: dict[str, _Named] = {}
    given = [closures] if isinstance(closures, str | Closure | Model) else closures
    for closure in map(convert, _USUAL if given is None else given):
        repeats = sum(name.split(" #")[0] == closure.name for name in named)
        named[f"{closure.name} #{repeats + 1}" if repeats else closure.name] = closure
    return named


def _only_closure(given: Any) -> Closure:
    if isinstance(given, Model):
        raise InputError(f'a {type(given).__name__} is judged by its fluxes; give score="ustar"')
    return as_closure(given)


def _comparison(
    candidates: list[Candidate], named: dict[str, Closure], base: Baseline
) -> Comparison:
    """Rank the candidates, and let the forms among them answer the founding disputes."""
    towers, learned = (
        list(enumerate(base.sites.items())),
        [k for k, v in named.items() if learned_sides(v)],
    )
    warnings = list(filter(None, [base.folds.days.warning]))
    for _, (name, own) in towers:
        warnings += [
            f"{name}: " * bool(name) + found.message for found in blunders(own.with_dead_sensors)
        ]
    warnings += [
        f"{c.name} gives no profile for some records, and is not ranked."
        for c in candidates
        if not np.isfinite(c.costs).all()
    ]
    warnings += [
        f"{name} as given is already trained: if it saw these days, its cost flatters it."
        for name in learned
        if is_trained(named[name])
    ]
    candidates = [c for c in candidates if np.isfinite(c.costs).all()]
    stable = np.hstack([fitted_zeta(*base.minimum[:2], number) for number, _ in towers]) > 0
    largest = [
        largest_richardson(own.obs, spiked_records(base.minimum, i)) for i, (_, own) in towers
    ]
    # A network takes no side: its slope is free, and its limit of Ri is an extrapolation.
    forms = [c for c in candidates if c.name not in learned]
    return Comparison(
        ranked(candidates, base.folds.days),
        *verdicts(forms, stable, base.folds.days, float(np.fmax.reduce(largest))),
        n_profiles=len(base.folds.number),
        held_out=base.folds.description,
        screening=total_screening({name: own.screening for name, own in base.sites.items()}),
        warnings=tuple(warnings),
    )


def compare(
    obs: Profiles | Mapping[str, Profiles],
    closures: Sequence[str | Closure | Model] | Mapping[str, str | Closure | Model] | None = None,
    *,
    score: str = "cost",
    refit: bool = True,
    folds: int = 5,
    cluster: str | int = "auto",
    training: Training | None = None,
    seed: int = 0,
    **options: Any,
) -> Comparison:
    """Rank closures, as given and refitted, on held-out days.

    Days are dealt in turn to the folds. For each fold, the site's constants (and, refitted, the
    closure's) are fitted to the other days, and each held-out record then costs what is left once
    its own scales are fitted. Screening and error sizes come from one fit of dyer1974 to all days.

    A learned closure is refitted by training it afresh from its preset in each fold, with
    validation days taken from that fold's other days.

    With a flux as the score, each closure is fitted as `jaxsl.neural.train` does it, and predicts
    the held-out fluxes from mean values alone. Nothing is fitted to a held-out site.

    Args:
        obs: the observations, or those of several sites by name.
        closures: names or closures, or closures by label; by default eight presets that span
            the forms. `jaxsl.closure_names()` gives all. A score by flux also takes a
            `neural.Scheme` or a `neural.FluxNetwork`.
        score: "cost", or the flux whose RMS error to rank by:
            "ustar", "wtheta", "wtheta_v" or "wq".
        refit: whether to add each closure with its constants refitted.
        folds: how many parts the days are dealt to, >= 2.
        cluster: what is held out whole; as in `fit`, or "site". The closure then comes from the
            other sites, and the held-out site has only its own constants fitted.
        training: how to train learned closures; by default `jaxsl.neural.Training()`.
        seed: of a learned closure's validation days and minibatches.
        options: those of `fit` that describe the site and the data: z0m, d, also_free, sectors,
            sublayer, offsets, gains, nuisance, loss, errors, terms, observables, screen, mesh and
            progress. A score by flux takes z0m, d, also_free, screen and progress.

    Returns:
        The ranking by held-out cost, best first, and whether the data favour a constant beta and a
        critical Richardson number.
    """
    if isinstance(obs, str | Closure):
        raise TypeError("compare takes the observations first, and then the closures")
    if score not in ("cost", *FLUXES):
        raise InputError(f"unknown score {score!r}; give cost, or one of {', '.join(FLUXES)}")
    sites, training = by_site(obs, "compare"), training or Training()
    closures = list(closures) if isinstance(closures, Iterator) else closures
    models = _by_name(closures, as_model)
    if folds < 2 or not models:
        raise InputError("a comparison needs at least one closure and two folds")
    settings = Options.of("compare", options, barred=("free", "bounds", "priors", "optimizer"))
    if score != "cost":
        with jax.enable_x64(True):
            return compare_fluxes(
                sites, models, score, refit, int(folds), cluster, settings, training, int(seed)
            )
    named = _by_name(closures, _only_closure)
    learned = [name for name, closure in named.items() if learned_sides(closure)]
    for name in learned:
        features = only_site(sites).features
        check_features(named[name], 0 if features is None else features.shape[1])
        settings = resuming_folds(settings, training, name)
    forms = forms_of([as_closure(BASELINE), *named.values()], sum(map(len, sites.values())))
    settings = dataclasses.replace(settings, forms=forms)

    def candidate(name: str, refitted: bool) -> Candidate:
        closure, label = named[name], f"{name}{' refitted' * refitted}"
        if name in learned and refitted:
            return cross_train(name, closure, base, label, training, int(seed))
        if name in learned and not is_trained(closure):
            closure = preset_of(closure)
        return cross_validate(name, closure, refitted, base, label)

    def both(name: str) -> list[Candidate]:
        return [candidate(name, refitted) for refitted in (False, True)[: 1 + bool(refit)]]

    with jax.enable_x64(True):
        base = baseline(sites, settings, cluster, int(folds))
        # Hosts that share a mesh must start their programs in one order.
        pairs = map(both, named) if settings.mesh else in_threads(both, named)
        return _comparison([each for pair in pairs for each in pair], named, base)

"""`fit` for a learned closure: fit the site under the preset, train, and report."""

import dataclasses
import math
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._core.json_values import plain
from jaxsl.closures._closure import Closure
from jaxsl.closures.learned._closure import is_trained, learned_sides, members, preset_of
from jaxsl.inference._options import Options
from jaxsl.inference._result import FitResult
from jaxsl.inference._screening import screen_tower
from jaxsl.inference.assess._conclusion import findings_at_site, site_result
from jaxsl.inference.assess._estimates import NO_INTERVAL, closure_estimates, fitted_closure
from jaxsl.inference.learn._checkpoints import resuming
from jaxsl.inference.learn._days import split_days
from jaxsl.inference.learn._loss import check_features
from jaxsl.inference.learn._on_profiles import OnProfiles
from jaxsl.inference.learn._options import History, Training
from jaxsl.inference.learn._scheme_constants import free_names
from jaxsl.inference.learn._trainer import TrainingState, train_members
from jaxsl.inference.model._estimate import Estimate, Finding
from jaxsl.inference.solve._stages import Minimum, Stage
from jaxsl.observations._clusters import find_clusters
from jaxsl.observations._profiles import Profiles

_CHECKS_TO_SETTLE = 10  # This applies where no patience is set.
_ri_cr = jax.jit(lambda closure: closure.ri_cr)


def starting_point(
    closure: Closure, obs: Profiles, options: Options, training: Training
) -> tuple[Closure, Options]:
    """The closure and options of the Gauss-Newton fit that training starts from."""
    if not isinstance(training, Training):
        raise TypeError("training takes a jaxsl.neural.Training")
    if not learned_sides(closure):
        raise InputError(f"{closure.name} has no weights to train; see jaxsl.neural.closure")
    if options.mesh is not None:
        raise InputError("a network trains on one device; leave out mesh")
    if training.members > 1 and len(members(closure)) > 1:
        raise InputError("the closure is an ensemble already; train it further with members=1")
    check_features(closure, 0 if obs.features is None else obs.features.shape[1])
    free = free_names(closure, None) if options.free is None else options.free
    # An untrained closure is its preset, which compiles and runs much faster.
    start = closure if is_trained(closure) else preset_of(closure)
    return start, dataclasses.replace(options, free=free, optimizer=None)


def only_site(sites: Mapping[str, Profiles]) -> Profiles:
    """The one site that a network can be trained on."""
    if "" not in sites:
        raise InputError("a network is trained on one site at a time; give one Profiles")
    return sites[""]


def _ri_cr_estimate(closure: Closure) -> Estimate:
    ri_cr = float(_ri_cr(closure))
    if math.isinf(ri_cr):
        return Estimate(ri_cr, math.inf, (ri_cr, ri_cr), False, "this form has no critical value")
    if learned_sides(closure.stable):
        return Estimate.undetermined(ri_cr, "a network's limit is an extrapolation")
    return Estimate.undetermined(ri_cr, NO_INTERVAL)


def has_converged(state: TrainingState, training: Training) -> bool:
    """Whether the cost stopped falling, and is still a number."""
    return state.has_settled(training.patience or _CHECKS_TO_SETTLE) and bool(
        np.isfinite(state.log[-1]).all()
    )


def training_findings(state: TrainingState, history: History, converged: bool) -> Iterator[Finding]:
    """What a run's costs say against it."""
    if not np.isfinite(state.log[-1]).all():
        message = "Training diverged, and kept its best weights: lower the learning rate."
        yield Finding("not_converged", message)
    elif not converged:
        message = f"Training ended at step {state.step} with the cost unsettled: raise steps."
        yield Finding("not_converged", message)
    if idle := int(np.sum(history.best_step == 0)):
        count = len(history.best_step)
        who = "The network" if count == 1 else f"{idle} of {count} members"
        message = f"{who} did no better than at the start, and kept the starting weights."
        yield Finding("nothing_learned", f"{message} The preset may be as good as the data allow.")


def history_of(state: TrainingState, held_out: np.ndarray, zeta: np.ndarray) -> History:
    """A run's record. `zeta` holds the stabilities that it saw, and NaN for none."""
    zeta = zeta[np.isfinite(zeta)]
    low, high = np.quantile(zeta, [0.01, 0.99]).tolist() if zeta.size else (0.0, 0.0)
    steps = state.log[:, 0, 0].astype(int)
    return History(
        step=steps,
        training_cost=state.log[:, 1],
        validation_cost=state.log[:, 2],
        best_step=steps[state.best_check],
        zeta_range=(low, high),
        held_out=held_out,
    )


def fit_network(
    closure: Closure,
    obs: Profiles,
    options: Options,
    training: Training,
    cluster: str | int,
    seed: int,
) -> FitResult:
    """Fit the site under the preset, train from there, and diagnose. It needs float64 enabled."""
    if isinstance(training, Training):
        options = resuming(options, training.checkpoint)
    start, first_options = starting_point(closure, obs, options.by_site({"": obs})[""], training)
    if options.optimizer is not None:
        if training.optimizer is not None:
            raise InputError("both fit and Training were given an optimizer; give one")
        training = dataclasses.replace(training, optimizer=options.optimizer)
    screened, course = screen_tower(start, obs, first_options)
    first = course.until(Stage.DONE).minimum
    clusters, kept = (
        find_clusters(screened.obs, cluster, None, options.first_hour),
        np.asarray(screened.screening.reasons == ""),
    )
    split = split_days(training, clusters, kept, np.ones(len(screened.obs), bool), seed)
    task = OnProfiles(closure, first.problem, first.point, training, split, seed)
    state = train_members(task, options.progress)

    minimum = Minimum(*task.outcome(state), first.held)
    constants = closure_estimates(minimum, screened.obs, None).values
    constants["ri_cr"] = _ri_cr_estimate(fitted_closure(minimum, closure))
    result = site_result(closure, screened, minimum, 0, constants, None)
    assert result.records is not None
    inv_length = np.asarray(result.records.inv_obukhov_length)[:, None]
    zeta = (screened.obs.z_wind - result.site.d) * inv_length + 0 * screened.obs.wind
    history = history_of(state, split.held_out, zeta)
    converged = has_converged(state, training)
    if clusters.warning:
        leak = "Too few days are dated, so single records were held out: the network may overfit."
        clusters = clusters._replace(warning=leak * bool(split.held_out.any()))
    own = findings_at_site(result, screened, minimum, 0, clusters, None)
    result = result._with_findings([*training_findings(state, history, converged), *own])

    numbers = ("steps", "batch_size", "check_every", "patience", "pull", "members")
    settings = {name: getattr(training, name) for name in numbers} | {
        "validation": "given" if np.ndim(training.validation) else training.validation,
        "held_out_by": clusters.unit,
    }
    caveat = (
        "The network saw z/L from {:.3g} to {:.3g}, and extrapolates beyond. Its fit has "
        "no intervals: an ensemble gives a spread, and compare a score.".format(*history.zeta_range)
    )
    return dataclasses.replace(
        result,
        converged=converged,
        training=history,
        warnings=(*result.warnings, caveat),
        settings=result.settings
        | {"optimizer": "adam" if training.optimizer is None else "given", "steps": state.step}
        | {"seed": int(seed), "training": plain(settings)},
    )

"""`compare` for a learned closure: train it afresh without each fold of days."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxsl._core.json_values import digest
from jaxsl.closures._closure import Closure
from jaxsl.closures.learned._closure import untrained
from jaxsl.inference._options import Options
from jaxsl.inference.assess._estimates import fitted_closure
from jaxsl.inference.assess._held_out_costs import Baseline, like_baseline
from jaxsl.inference.assess._ranking import Candidate
from jaxsl.inference.learn._checkpoints import resuming
from jaxsl.inference.learn._days import split_days
from jaxsl.inference.learn._fit import has_converged, starting_point
from jaxsl.inference.learn._on_profiles import OnProfiles
from jaxsl.inference.learn._options import Training
from jaxsl.inference.learn._trainer import train_members
from jaxsl.inference.solve._descent import LOOSE, minimise
from jaxsl.inference.solve._stages import Minimum


def _for_fold(training: Training, name: str, number: int) -> Training:
    """The training, with a checkpoint of its own for each closure and fold."""
    if training.checkpoint is None:
        return training
    path = Path(training.checkpoint)
    own = path.with_stem(f"{path.stem}-{digest([name])[:8]}-fold{number + 1}")
    return dataclasses.replace(training, checkpoint=own)


def resuming_folds(options: Options, training: Training, name: str) -> Options:
    """The options under which this closure's checkpoints were begun, if it has any."""
    return resuming(options, _for_fold(training, name, 0).checkpoint)


def cross_train(
    name: str, closure: Closure, base: Baseline, label: str, training: Training, seed: int
) -> Candidate:
    """Each record's cost under a network that saw nothing of its fold, not even to stop."""
    closure, screened = untrained(closure), base.sites[""]
    start, options = starting_point(
        closure, screened.obs, screened.options.labelled(label), training
    )
    problem, point, held = like_baseline(start, base, {"": options})
    kept = np.asarray(screened.screening.reasons == "")

    def judge(folds: list[np.ndarray]) -> Iterator[tuple[np.ndarray, bool]]:
        for number, out in enumerate(folds):
            others, own = problem.reweighted(~out), _for_fold(training, name, number)
            found = minimise(others, point, LOOSE, f"fold {number + 1}")
            split = split_days(training, base.folds.days, kept, ~out, seed + number)
            task = OnProfiles(closure, others, found, own, split, seed + number)
            state = train_members(task, problem.progress)
            yield task.outcome(state)[1].records[0].cost[out], has_converged(state, training)

    costs, converged = base.folds.held_out(judge)
    # The constants reported are those that training starts from.
    fitted = fitted_closure(Minimum(problem, minimise(problem, point, LOOSE / 10), held), closure)
    vague = tuple(key.name for key, reason in zip(problem.keys, held, strict=True) if reason)
    return Candidate(name, True, fitted, costs, converged, vague)

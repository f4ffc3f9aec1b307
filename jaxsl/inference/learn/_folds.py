"""`compare` for a learned closure: train it afresh without each fold of days."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxsl.closures._closure import Closure
from jaxsl.closures.learned._closure import untrained
from jaxsl.inference._options import Options
from jaxsl.inference.assess._estimates import fitted_closure
from jaxsl.inference.assess._held_out_costs import Baseline, like_baseline
from jaxsl.inference.assess._ranking import Candidate
from jaxsl.inference.learn._checkpoints import digest, resuming
from jaxsl.inference.learn._days import split_days
from jaxsl.inference.learn._fit import has_converged, starting_point
from jaxsl.inference.learn._options import Training
from jaxsl.inference.learn._trainer import Trainer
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
    closure, screened, fold = untrained(closure), base.sites[""], base.fold
    start, options = starting_point(
        closure, screened.obs, screened.options.labelled(label), training
    )
    problem, point, held = like_baseline(start, base, {"": options})
    kept, costs, converged = np.asarray(screened.screening.reasons == ""), np.zeros(len(fold)), True
    for number in range(fold.max() + 1):
        others = problem.reweighted(fold != number)
        found = minimise(others, point, LOOSE, f"fold {number + 1}")
        split = split_days(training, base.clusters, kept, fold != number, seed + number)
        trainer = Trainer(
            closure, others, found, _for_fold(training, name, number), split, seed + number
        )
        state = trainer.run()
        converged &= has_converged(state, training)
        costs[fold == number] = trainer.outcome(state)[1].records[0].cost[fold == number]
    # The constants reported are those that training starts from.
    fitted = fitted_closure(Minimum(problem, minimise(problem, point, LOOSE / 10), held), closure)
    vague = tuple(key for key, reason in zip(problem.names, held, strict=True) if reason)
    return Candidate(name, True, fitted, costs, converged, vague)

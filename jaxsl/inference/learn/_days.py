"""Which records each member of an ensemble trains on, and which it holds out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxsl._core.errors import InputError
from jaxsl.inference.learn._options import Training
from jaxsl.observations._clusters import Clusters


class Split(NamedTuple):
    """(members, records)."""

    weight: np.ndarray  # in training; 0 for records that are not trained on
    held_out: np.ndarray

    @property
    def watched(self) -> np.ndarray:
        """The weight of each record in the cost that decides when to stop."""
        return 1.0 * self.held_out if self.held_out.any() else self.weight


def split_days(
    training: Training, clusters: Clusters, kept: np.ndarray, admitted: np.ndarray, seed: int
) -> Split:
    """`kept` marks the records given that passed the screen; `admitted`, those of them to use."""
    random = np.random.default_rng(seed)
    days = random.permutation(np.unique(clusters.number[admitted]))
    if np.ndim(training.validation):
        if len(training.validation) != len(kept):
            raise InputError(
                f"validation has {len(training.validation)} entries, for {len(kept)} records"
            )
        held_out = np.tile(np.asarray(training.validation)[kept] & admitted, (training.members, 1))
        if not held_out.any():
            raise InputError("validation marks none of the records in use; mark some, or give 0")
    else:
        share = training.validation
        count = max(min(round(share * len(days)), len(days) - 1), int(share > 0))
        turns = [np.roll(days, -count * member)[:count] for member in range(training.members)]
        held_out = np.array([np.isin(clusters.number, turn) for turn in turns]) & admitted
    weight = 1.0 * (admitted & ~held_out)
    if not weight.any(axis=1).all():
        raise InputError("no record is left to train on; hold out fewer, or give validation=0")
    if training.members > 1:
        weight *= random.exponential(size=(training.members, clusters.total))[:, clusters.number]
        weight *= (weight > 0).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    return Split(weight, held_out)


def shuffled(features: np.ndarray | Array, seed: int) -> np.ndarray:
    """(records, features) dealt to the records at random: a control that can teach nothing."""
    return np.random.default_rng([seed, 1]).permutation(np.asarray(features))


def minibatch(weight: np.ndarray, width: int, seed: int, step: int) -> np.ndarray:
    """Record indices, (members, width), padded with -1. They depend on seed and step alone."""
    random, index = np.random.default_rng([seed, step]), np.full((len(weight), width), -1)
    for row, own in zip(index, map(np.flatnonzero, weight), strict=True):
        row[: len(own)] = own if len(own) <= width else random.choice(own, width, replace=False)
    return index


def in_batches(weight: np.ndarray, width: int) -> np.ndarray:
    """The indices of all records of some weight, (batches, members, width), padded with -1."""
    batches = -(-np.count_nonzero(weight, axis=1).max() // width)
    index = np.full((len(weight), batches * width), -1)
    for row, own in zip(index, map(np.flatnonzero, weight), strict=True):
        row[: len(own)] = own
    return index.reshape(len(weight), batches, width).swapaxes(0, 1)

"""A learned side's network as JSON, with a format version and a checksum."""

import json
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.closures._side import Side
from jaxsl.closures.learned._network import Skeleton, perceptron
from jaxsl.closures.learned._side import NeuralSide
from jaxsl.inference.learn._checkpoints import digest

# It also stands for the knots, smoothing and bounds, which give the weights their meaning.
FORMAT = 1


def _checksum(stored: dict[str, Any]) -> str:
    """Of the values, so that it survives another layout of the text."""
    names = [name for name, _, _ in stored["features"]]
    numbers = [row[1:] for row in stored["features"]], [stored["stable"], stored["monotone"]]
    arrays = *stored["weights"], stored["readout"], stored["record"] or []
    return digest([json.dumps(names), *numbers, *arrays])


def finite_arrays(weights: Sequence[Any]) -> list[np.ndarray]:
    """The weights in float64, if they are fit to save."""
    arrays = [np.asarray(array, float) for array in weights]
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError("some weights are not finite, so training has diverged; nothing is saved")
    return arrays


def network_from(
    kind: str, weights: Sequence[Any], readout: np.ndarray, like: Skeleton | None, owner: str
) -> tuple[Any, Any]:
    """A network and its parameters, with the weights of an ensemble's first member."""
    single = [array[0] if readout.ndim > 2 else array for array in weights]
    if kind == "perceptron":
        return perceptron, list(zip(single[::2], single[1::2], strict=True))
    if like is None:
        raise InputError(
            f"it holds the weights of a network of your own; build the {owner} in Python and "
            f"call jaxsl.load(path, like={owner})"
        )
    shapes = [array.shape for array in single]
    if shapes != (wanted := [shape or (1,) for shape in like.shapes]):
        raise InputError(f"the saved weights have shapes {shapes}, but like has {wanted}")
    return like.assemble(single)


def encode_network(side: NeuralSide) -> dict[str, Any]:
    """All of the side but its base."""
    arrays = finite_arrays((*side.weights, side.readout))
    stored = {
        "format": FORMAT,
        "network": "perceptron" if side.skeleton.is_built_in else "user",
        "stable": side.stable,
        "monotone": side.monotone,
        "features": [list(row) for row in side.scaling],
        "record": None if side.record is None else np.asarray(side.record, float).tolist(),
        "weights": [array.tolist() for array in arrays[:-1]],
        "readout": arrays[-1].tolist(),
    }
    return stored | {"sha256": _checksum(stored)}


def decode_network(stored: dict[str, Any], base: Side, like: NeuralSide | None) -> NeuralSide:
    """The side that `encode_network` stored. `like` lends a user's own network."""
    if stored["format"] != FORMAT:
        raise InputError(
            f"its weights have format {stored['format']!r}, and this jaxsl reads format {FORMAT}; "
            "upgrade jaxsl"
        )
    if stored["sha256"] != _checksum(stored):
        raise ValueError("the network does not match its checksum")
    weights = tuple(np.array(array, float) for array in stored["weights"])
    readout = np.array(stored["readout"], float)
    skeleton = None if like is None else like.skeleton
    network = network_from(stored["network"], weights, readout, skeleton, "closure")
    side = NeuralSide(
        base,
        *network,
        stable=stored["stable"],
        features={name: (mean, scale) for name, mean, scale in stored["features"]},
        monotone=stored["monotone"],
        neutral=readout.shape[-2] == 4,
    )
    if side.readout.shape != readout.shape[-2:]:
        raise InputError(
            f"the saved network has {readout.shape[-1]} outputs, not {side.readout.shape[-1]}"
        )
    record = None if stored["record"] is None else np.array(stored["record"], float)
    return eqx.tree_at(
        lambda side: (side.weights, side.readout, side.record),
        side,
        (weights, readout, record),
        is_leaf=lambda node: node is None,
    )

"""The networks of sides and of roughness as JSON, with a format version and a checksum."""

import json
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._core.json_values import digest
from jaxsl.closures._side import Side
from jaxsl.closures.learned._network import Skeleton, perceptron
from jaxsl.closures.learned._side import NeuralSide
from jaxsl.surface.roughness._learned import Roughness

# It also stands for the knots, smoothing and bounds, which give the weights their meaning.
FORMAT = 1


def _checksum(stored: dict[str, Any]) -> str:
    """Of the values, so that it survives another layout of the text."""
    names, scaling = [row[0] for row in stored["features"]], [row[1:] for row in stored["features"]]
    if "z0m" in stored:
        numbers = [stored["z0m"], stored["z0h"]], *stored["arrays"]
    else:
        arrays = *stored["weights"], stored["readout"], stored["record"] or []
        numbers = [stored["stable"], stored["monotone"]], *arrays
    return digest([json.dumps(names), scaling, *numbers])


def _check(stored: dict[str, Any], what: str) -> None:
    if stored["format"] != FORMAT:
        has = "weights have" if what == "network" else "roughness has"
        raise InputError(
            f"its {has} format {stored['format']!r}, and this jaxsl reads format {FORMAT}; "
            "upgrade jaxsl"
        )
    if stored["sha256"] != _checksum(stored):
        raise ValueError(f"the {what} does not match its checksum")


def _finite_arrays(weights: Sequence[Any]) -> list[np.ndarray]:
    """The weights in float64, if they are fit to save."""
    arrays = [np.asarray(array, float) for array in weights]
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError("some weights are not finite, so training has diverged; nothing is saved")
    return arrays


def _network_from(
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
    arrays = _finite_arrays((*side.weights, side.readout))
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
    _check(stored, "network")
    weights = tuple(np.array(array, float) for array in stored["weights"])
    readout = np.array(stored["readout"], float)
    skeleton = None if like is None else like.skeleton
    network = _network_from(stored["network"], weights, readout, skeleton, "closure")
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


def encode_roughness(roughness: Roughness) -> dict[str, Any]:
    """The two lengths, and any network's weights followed by its readout."""
    network = roughness.network
    stored = {
        "format": FORMAT,
        "z0m": float(roughness.z0m),
        "z0h": float(roughness.z0h),
        "features": [list(row) for row in roughness.scaling],
        "network": network and ("perceptron" if network.skeleton.is_built_in else "user"),
        "arrays": [array.tolist() for array in _finite_arrays(network.arrays if network else [])],
    }
    return stored | {"sha256": _checksum(stored)}


def decode_roughness(stored: dict[str, Any], like: Roughness | None) -> Roughness:
    """The roughness that `encode_roughness` stored. `like` lends a user's own network."""
    _check(stored, "roughness")
    lengths = {name: stored[name] for name in ("z0m", "z0h")}
    if not stored["features"]:
        return Roughness(**lengths)
    arrays = [np.array(array, float) for array in stored["arrays"]]
    skeleton = like.network.skeleton if like and like.network else None
    network, params = _network_from(stored["network"], arrays[:-1], arrays[-1], skeleton, "scheme")
    features = {name: (mean, scale) for name, mean, scale in stored["features"]}
    fresh: Any = Roughness(features, network=network, params=params, **lengths)
    if fresh.network.readout.shape != arrays[-1].shape[-2:]:
        raise InputError("the saved network has another number of outputs")
    return eqx.tree_at(lambda tree: tree.network.arrays, fresh, arrays)

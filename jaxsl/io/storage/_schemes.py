"""A scheme's roughness as JSON, with a format version and a checksum."""

import json
from typing import Any

import equinox as eqx
import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.inference.learn._checkpoints import digest
from jaxsl.io.storage._weights import finite_arrays, network_from
from jaxsl.surface.roughness._learned import Roughness

# It also stands for the bound on the network's factors, which gives the weights their meaning.
FORMAT = 1


def _checksum(stored: dict[str, Any]) -> str:
    names = [name for name, _, _ in stored["features"]]
    numbers = [row[1:] for row in stored["features"]], [stored["z0m"], stored["z0h"]]
    return digest([json.dumps(names), *numbers, *stored["arrays"]])


def encode_roughness(roughness: Roughness) -> dict[str, Any]:
    """The two lengths, and any network's weights followed by its readout."""
    network = roughness.network
    stored = {
        "format": FORMAT,
        "z0m": float(roughness.z0m),
        "z0h": float(roughness.z0h),
        "features": [list(row) for row in roughness.scaling],
        "network": network and ("perceptron" if network.skeleton.is_built_in else "user"),
        "arrays": [array.tolist() for array in finite_arrays(network.arrays if network else [])],
    }
    return stored | {"sha256": _checksum(stored)}


def decode_roughness(stored: dict[str, Any], like: Roughness | None) -> Roughness:
    """The roughness that `encode_roughness` stored. `like` lends a user's own network."""
    if stored["format"] != FORMAT:
        raise InputError(
            f"its roughness has format {stored['format']!r}, and this jaxsl reads format "
            f"{FORMAT}; upgrade jaxsl"
        )
    if stored["sha256"] != _checksum(stored):
        raise ValueError("the roughness does not match its checksum")
    lengths = {name: stored[name] for name in ("z0m", "z0h")}
    if not stored["features"]:
        return Roughness(**lengths)
    arrays = [np.array(array, float) for array in stored["arrays"]]
    skeleton = like.network.skeleton if like and like.network else None
    network, params = network_from(stored["network"], arrays[:-1], arrays[-1], skeleton, "scheme")
    features = {name: (mean, scale) for name, mean, scale in stored["features"]}
    fresh: Any = Roughness(features, network=network, params=params, **lengths)
    if fresh.network.readout.shape != arrays[-1].shape[-2:]:
        raise InputError("the saved network has another number of outputs")
    return eqx.tree_at(lambda tree: tree.network.arrays, fresh, arrays)

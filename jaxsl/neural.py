"""Learned closures and roughness, and their training (see docs/learning.md)."""

from jaxsl.closures.learned._closure import closure, correction, members
from jaxsl.closures.learned._side import NeuralSide
from jaxsl.inference.learn._loss import Loss
from jaxsl.inference.learn._options import History, Training
from jaxsl.inference.learn._scheme import FluxNetwork, Scheme
from jaxsl.inference.learn._train import Trained, train
from jaxsl.surface.roughness._learned import Roughness

__all__ = [
    "FluxNetwork",
    "History",
    "Loss",
    "NeuralSide",
    "Roughness",
    "Scheme",
    "Trained",
    "Training",
    "closure",
    "correction",
    "members",
    "train",
]

"""Monin's (1962) variance functions, in local scaling."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Numbers, Scalar, power
from jaxsl._core.parameters import param
from jaxsl.inference.model._parts import Accuracy, Observable
from jaxsl.inference.model._record import Record


def _local(z: Array, record: Record) -> tuple[Array, Array, Array]:
    """ustar, theta_star and zeta from the fluxes at each height."""
    friction, scalar = record.flux_shares(z)
    zeta = z * record.inv_obukhov_length * scalar / friction**3
    return record.ustar * friction, record.theta_star * scalar / friction, zeta


class SigmaW(Observable):
    """The standard deviation of the vertical wind, m/s.

    sigma_w/ustar is neutral (1 - unstable zeta)^(1/3) for zeta < 0 and neutral (1 + stable zeta)
    beyond, with Kaimal and Finnigan's (1994) constants to start from. Each sensor has a gain.

    Args:
        neutral: sigma_w/ustar at neutral, > 0.
        unstable: how fast it grows with instability, > 0.
        stable: its relative slope in stable air, where Monin expected none.
    """

    neutral: Scalar = param(1.25, positive=True)
    unstable: Scalar = param(3.0, positive=True)
    stable: Scalar = param(0.2)
    possible: ClassVar[tuple[float, float]] = (0.0, 10.0)

    def predict(self, z: Array, record: Record) -> Array:
        ustar, _, zeta = _local(z, record)
        growth = power(1 - self.unstable * jnp.minimum(zeta, 0.0), 1 / 3)
        return self.neutral * ustar * growth * (1 + self.stable * jnp.maximum(zeta, 0.0))

    def accuracy(self, values: Numbers) -> Accuracy:
        return Accuracy(0.02, 0.05, gain=0.03)


class SigmaTheta(Observable):
    """The standard deviation of temperature, K.

    sigma_theta/|theta_star| is neutral (1 - unstable zeta)^(-1/3) for zeta < 0 and
    neutral/(1 + stable zeta) beyond, after Kaimal and Finnigan (1994). Each sensor has a gain.

    Args:
        neutral: sigma_theta/|theta_star| toward neutral, > 0.
        unstable: how fast it falls with instability, > 0.
        stable: how fast it falls with stability, >= 0.
        background: what remains with no heat flux, K, > 0. Its square adds to the variance.
    """

    neutral: Scalar = param(2.0, positive=True)
    unstable: Scalar = param(9.5, positive=True)
    stable: Scalar = param(0.5, bounds=(0.0, math.inf))
    background: Scalar = param(0.05, positive=True, prior=(0.05, 0.05))
    possible: ClassVar[tuple[float, float]] = (0.0, 20.0)

    def predict(self, z: Array, record: Record) -> Array:
        _, theta_star, zeta = _local(z, record)
        fall = power(1 - self.unstable * jnp.minimum(zeta, 0.0), 1 / 3)
        fall *= 1 + self.stable * jnp.maximum(zeta, 0.0)
        return jnp.sqrt((self.neutral * theta_star / fall) ** 2 + self.background**2)

    def accuracy(self, values: Numbers) -> Accuracy:
        return Accuracy(0.02, 0.15, gain=0.03)

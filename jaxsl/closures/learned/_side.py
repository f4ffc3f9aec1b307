"""A side that a network corrects."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import Scalar, cast_floats
from jaxsl._core.errors import InputError
from jaxsl.closures._side import Side
from jaxsl.closures.learned._features import Features, Scaling, checked_scaling, standardised
from jaxsl.closures.learned._network import Skeleton, output_count, take_apart
from jaxsl.closures.learned._spline import INTERVALS, KNEE, SplineSide, keep_ri_rising, size_at

_LARGEST_CORRECTION = 5.0
_NEUTRAL_SHARE = 0.2  # It keeps the neutral values within a factor of exp(2).
# Binomial smoothing bounds the spline's bends, and with them the error of its quadrature.
_SMOOTHING = sum(
    np.eye(INTERVALS)[np.clip(np.arange(INTERVALS) + shift, 0, INTERVALS - 1)] / 4
    for shift in (-1, 0, 0, 1)
)


class NeuralSide(Side):
    """One side of a preset, with phi and phi_h multiplied by factors that a network learns.

    `jaxsl.neural.closure` builds these and states what holds for any weights. The network maps a
    vector [stability, *standardised features] to any number of outputs; stability runs from -2
    at neutral to 2 at |zeta| = 100, evenly in ln(1 + |zeta|/0.03). A linear readout, which starts
    at zero, turns the outputs into ln(phi/phi_base) for momentum and heat. These are taken at 16
    stabilities and joined by a smoothing spline, so the network runs 16 times a record however
    many heights and iterations a solver needs.

    Args:
        base: the side to start from. Its constants stay constants of the closure.
        network: an Equinox module called as network(inputs), or a pure function called as
            network(params, inputs), such as a Flax module's `apply`.
        params: the function's parameter pytree.
        stable: whether this is the side zeta >= 0. On the other side it equals `base`.
        features: the (mean, scale) of each further input, by name, in the order of the vector
            that `with_features` takes.
        monotone: keep |Ri| from falling with |zeta|.
        neutral: add two rows to the readout, with which features change the neutral values of
            phi_m and phi_h. They act on both sides of the closure; see `jaxsl.neural.closure`.

    The trainable leaves are `weights` (the network's arrays) and `readout`. In an ensemble they
    have a leading axis of members, whose corrections are averaged.
    """

    base: Side
    weights: tuple[Array, ...]
    readout: Array
    record: Array | None
    skeleton: Skeleton = eqx.field(static=True, repr=False)
    scaling: Scaling = eqx.field(static=True)
    stable: bool = eqx.field(static=True)
    monotone: bool = eqx.field(static=True)

    def __init__(
        self,
        base: Side,
        network: Callable[..., Array],
        params: Any = None,
        *,
        stable: bool,
        features: Features | None = None,
        monotone: bool = False,
        neutral: bool = False,
    ) -> None:
        self.base, self.stable, self.monotone = base, bool(stable), bool(monotone)
        self.scaling = checked_scaling(features)
        self.skeleton, self.weights = take_apart(network, params)
        self.record = None
        if neutral and not self.scaling:
            raise InputError("only features can change the neutral value of phi: give some")
        inputs = 1 + len(self.scaling), "stability, then each feature"
        outputs = output_count(self.skeleton, self.weights, *inputs)
        self.readout = jnp.zeros((4 if neutral else 2, outputs))

    @property
    def features(self) -> dict[str, tuple[float, float]]:
        """The (mean, scale) of each feature, in order."""
        return {name: (mean, scale) for name, mean, scale in self.scaling}

    @property
    def network(self) -> Any:
        """The Equinox module, or the function's parameter pytree, with the present weights."""
        if self.readout.ndim > 2:
            raise InputError("an ensemble has many networks; take one of jaxsl.neural.members")
        network, params = self.skeleton.assemble(self.weights)
        return network if params is None else params

    def with_features(self, features: Array) -> "NeuralSide":
        """The side for one record. A feature that is not finite takes its mean."""
        side = eqx.tree_at(lambda side: side.base, self, self.base.with_features(features))
        if not self.scaling:
            return side
        features = jnp.asarray(features)
        if features.shape != (len(self.scaling),):
            raise InputError(
                f"expected one record's features ({', '.join(self.features)}), got shape "
                f"{features.shape}; use jax.vmap for many records"
            )
        record = standardised(self.scaling, features)
        return eqx.tree_at(lambda side: side.record, side, record, is_leaf=lambda x: x is None)

    def _read_out(self, rows: slice, stabilities: Array, record: Array | None) -> Array:
        """Some rows of the readout at each stability, bounded, and averaged over the members."""
        dtype = jax.dtypes.canonicalize_dtype(self.readout.dtype)
        features = jnp.zeros(len(self.scaling), dtype) if record is None else record.astype(dtype)

        def of_member(weights: tuple[Array, ...], readout: Array) -> Array:
            def outputs(stability: Array) -> Array:
                inputs = jnp.concatenate([stability[None], features])
                return self.skeleton.apply(weights, inputs).astype(dtype)

            hidden = jax.vmap(outputs)(stabilities.astype(dtype))
            raw = jnp.matmul(readout[rows], hidden.T, precision="highest")
            return _LARGEST_CORRECTION * jnp.tanh(raw / _LARGEST_CORRECTION)

        arrays = jax.tree.map(jnp.asarray, (self.weights, self.readout))
        is_one = self.readout.ndim == 2
        return of_member(*arrays) if is_one else jax.vmap(of_member)(*arrays).mean(axis=0)

    def _log_neutral(self) -> Array | None:
        if self.readout.shape[-2] == 2:
            return None
        # The network's units bend on both sides of the middle stability, so it is read there.
        own, typical = (self._read_out(slice(2, 4), jnp.zeros(1), x) for x in (self.record, None))
        return _NEUTRAL_SHARE * (own - typical)[:, 0]

    def controls(self) -> Array:
        """ln(phi/phi_base) at the middles of the intervals: a row each for momentum and heat."""
        dtype = jax.dtypes.canonicalize_dtype(self.readout.dtype)
        position = jnp.arange(INTERVALS, dtype=dtype) + 0.5
        bounded = self._read_out(slice(2), position * (4 / INTERVALS) - 2, self.record)
        # Fading toward neutral spares the network from learning that the correction ends there.
        fade = 1 - KNEE / (KNEE + size_at(position))
        return (bounded[:, None] * jnp.asarray(_SMOOTHING, dtype)[None]).sum(axis=2) * fade[None]

    def at_prandtl(self, prandtl: Scalar) -> SplineSide:
        momentum, heat = self.controls()
        base = cast_floats(self.base.at_prandtl(prandtl), heat.dtype)
        sign = 1.0 if self.stable else -1.0
        if self.monotone:
            heat = keep_ri_rising(base, sign, momentum, heat)
        return SplineSide(base, sign, momentum, heat)

    def _alone(self, zeta: Array) -> SplineSide:
        return cast_floats(self, jnp.result_type(zeta, float)).at_prandtl(1.0)

    def correction(self, zeta: Array) -> tuple[Array, Array]:
        """ln(phi/phi_base) and ln(phi_h/phi_h_base), at a Prandtl number of 1."""
        return self._alone(zeta).correction(jnp.asarray(zeta))

    def phi(self, zeta: Array) -> Array:
        return self._alone(zeta).phi(zeta)

    def phi_h(self, zeta: Array) -> Array:
        return self._alone(zeta).phi_h(zeta)

    def psi(self, zeta: Array) -> Array:
        return self._alone(zeta).psi(zeta)

    def psi_h(self, zeta: Array) -> Array:
        return self._alone(zeta).psi_h(zeta)

    def layer(self, zeta: Array, ratio: Array) -> Array:
        return self._alone(zeta).layer(zeta, ratio)

    def layer_h(self, zeta: Array, ratio: Array) -> Array:
        return self._alone(zeta).layer_h(zeta, ratio)

"""What predicts fluxes from bulk records: a closure with its roughness, or a plain network."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import Values, _as_array, cast_floats
from jaxsl._core.errors import InputError
from jaxsl._core.status import Status
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.closures.learned._closure import (
    evaluated,
    is_trained,
    learned_sides,
    untrained,
    weights_of,
)
from jaxsl.closures.learned._network import Network, checked_sizes, new_perceptron
from jaxsl.inference.learn._bulk_records import (
    BulkRecords,
    Step,
    bulk_records,
    in_chunks,
    without_idle_humidity,
)
from jaxsl.inference.learn._tables import departure
from jaxsl.observations._profiles import FLUXES, Profiles
from jaxsl.physics.constants import VIRTUAL_COEFFICIENT
from jaxsl.surface.bulk._solver import solve_bulk
from jaxsl.surface.coupled._moist import solve_fluxes
from jaxsl.surface.roughness._learned import Roughness, as_columns, log_factors

_Result = TypeVar("_Result")
CHUNK = 512
_OWN_INPUTS = 12  # A plain network takes this many inputs before the features.


class Predictor(eqx.Module):
    """What training and scoring need of a model."""

    def _fluxes(self, records: BulkRecords) -> tuple[Array, Array]:
        """The `FLUXES` of each record, and whether it has any. Those that it lacks are 0."""
        raise NotImplementedError

    def _check_features(self, count: int) -> None:
        """Refuse observations that do not have the features which the model takes."""
        raise NotImplementedError

    def predict(self, obs: Profiles) -> dict[str, np.ndarray]:
        """The fluxes of each record from its mean values alone, in float64. Nothing is screened.

        A record's highest wind, temperature and humidity are set against the surface's. Where the
        surface's value is missing, the lowest level stands in for it.

        Args:
            obs: the observations. If they give the site's z0m, that is used.

        Returns:
            "ustar" in m/s, "wtheta" and "wtheta_v" in K m/s and "wq" in m/s, positive upward. They
            are NaN where an input is missing or impossible, or there is no solution.
        """
        if not isinstance(obs, Profiles):
            raise TypeError("predict takes the Profiles of one site")
        if not len(obs):
            raise InputError("there are no records; check the selection")
        records = without_idle_humidity(bulk_records(obs))
        self._check_features(records.features.shape[1])
        with jax.enable_x64(True):
            fluxes = predicted(self, records)
        is_dry = True if records.q is None else np.isnan(records.q.top + records.q.low)
        found = dict(zip(FLUXES, fluxes.T, strict=True))
        return found | {"wq": np.where(is_dry, np.nan, found["wq"])}


def errors_and_fluxes(model: Predictor, records: BulkRecords) -> tuple[Array, Array]:
    """Predicted less measured, and predicted, each as (records, `FLUXES`).

    Where the model fails, its fluxes are NaN and its errors are those of no flux. Where nothing
    was measured, the error is 0.
    """
    fluxes, found = model._fluxes(records)
    errors = jnp.where(jnp.isfinite(records.fluxes), fluxes - jnp.nan_to_num(records.fluxes), 0.0)
    return errors, jnp.where(found[:, None], fluxes, jnp.nan)


_predicted = jax.jit(lambda model, records: errors_and_fluxes(model, records)[1])


def predicted(model: Predictor, records: BulkRecords) -> np.ndarray:
    """(records, `FLUXES`), with NaN where the model gives none. It needs float64 enabled."""
    return in_chunks(functools.partial(_predicted, cast_floats(model, np.float64)), records, CHUNK)


class Scheme(Predictor):
    """A closure with its roughness lengths: all that turns one level and the surface into fluxes.

    Either part may be learned. If both take features, they take the same ones.

    Args:
        closure: the stability functions, or a preset's name.
        roughness: by default two constant lengths, which `jaxsl.neural.train` fits.

    >>> import jaxsl
    >>> scheme = jaxsl.neural.Scheme("dyer1974", jaxsl.neural.Roughness(z0m=0.1))
    >>> s = scheme.solve(jaxsl.solve_bulk, wind=5, theta=290, theta_surface=288, z=10)
    >>> print(f"{s.ustar:.4f}")
    0.3761
    """

    closure: Closure
    roughness: Roughness

    def __init__(self, closure: Closure | str, roughness: Roughness | None = None) -> None:
        if not isinstance(roughness, Roughness | None):
            raise TypeError("roughness takes a jaxsl.neural.Roughness")
        self.closure, self.roughness = as_closure(closure), roughness or Roughness()
        ours, theirs = self._closure_features, list(self.roughness.features)
        if ours and theirs and ours != theirs:
            raise InputError(
                f"the closure takes {', '.join(ours)} and the roughness {', '.join(theirs)}; give "
                "both the same features, in one order"
            )

    @property
    def _closure_features(self) -> list[str]:
        return next((list(x.features) for x in learned_sides(self.closure) if x.features), [])

    @property
    def features(self) -> list[str]:
        """The names of the features that it takes, in order."""
        return self._closure_features or list(self.roughness.features)

    @property
    def name(self) -> str:
        """The closure's name, and whether the roughness is learned."""
        return self.closure.name + " with learned roughness" * bool(self.roughness.features)

    @property
    def constants(self) -> dict[str, Any]:
        """The closure's constants, and z0m and z0h in m before a network's factors."""
        return self.closure.constants | {"z0m": self.roughness.z0m, "z0h": self.roughness.z0h}

    def solve(
        self,
        solver: Callable[..., _Result],
        *,
        features: Values | Mapping[str, Values] | None = None,
        z0m: Values | None = None,
        **inputs: Any,
    ) -> _Result:
        """Call a solver with each point's own closure and roughness lengths. It is pure JAX.

        Args:
            solver: `jaxsl.solve_bulk`, `jaxsl.solve_fluxes`, or any other function that takes a
                closure, `z0m` and `z0h`.
            features: an array with the features along its last axis, or an array for each name.
            z0m: another site's roughness length in m, in place of the scheme's constant. z0h
                changes in proportion, and the network's factors apply to both.
            inputs: the solver's other arguments. They broadcast against the features.

        Returns:
            What the solver returns.
        """
        columns = as_columns(self.features, features)
        return self._with_closures(solver, columns, **inputs, **self._lengths(columns, z0m))

    def _lengths(self, features: Any, z0m: Any) -> dict[str, Any]:
        lengths = zip(("z0m", "z0h"), self.roughness.lengths(features), strict=True)
        scale = 1.0 if z0m is None else _as_array(z0m) / self.roughness.z0m
        return {name: length * scale for name, length in lengths}

    def _with_closures(
        self, solver: Callable[..., _Result], features: Any, **given: Any
    ) -> _Result:
        if not self._closure_features:
            return solver(evaluated(self.closure), **given)
        arrays = {
            name: _as_array(value)
            for name, value in given.items()
            if not isinstance(value, eqx.Module) and np.ndim(value)
        }
        shape = np.broadcast_shapes(features.shape[:-1], *map(np.shape, arrays.values()))

        def at_point(own: Array, values: dict[str, Array]) -> _Result:
            return solver(evaluated(self.closure.with_features(own)), **(given | values))

        count = features.shape[-1]
        found = jax.vmap(at_point)(
            jnp.broadcast_to(features, (*shape, count)).reshape(-1, count),
            {name: jnp.broadcast_to(value, shape).ravel() for name, value in arrays.items()},
        )
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)

    def _check_features(self, count: int) -> None:
        if self.features and len(self.features) != count:
            raise InputError(
                f"the scheme takes the features {', '.join(self.features)}, and the observations "
                f"have {count}; give obs.replace(features=...) a column for each, in that order"
            )

    def _fluxes(self, records: BulkRecords) -> tuple[Array, Array]:
        theta, q = records.theta, records.q
        site_z0m = jnp.where(jnp.isnan(records.z0m), self.roughness.z0m, records.z0m)
        lengths = self._lengths(records.features, site_z0m)

        def foot(step: Step) -> Array:
            # Between two levels, the lower one's height takes the place of the roughness length.
            return jnp.where(jnp.isnan(step.z_low), lengths["z0h"], step.z_low)

        given = {"wind": records.wind, "z": records.z, "z0m": lengths["z0m"], "z0h": foot(theta)}
        given |= {"theta": theta.top, "z_theta": theta.z, "theta_surface": theta.low}
        if q is not None:
            is_moist = jnp.isfinite(q.top + q.low)
            given |= {
                "q": jnp.where(is_moist, q.top, 0.0),
                "q_surface": jnp.where(is_moist, q.low, 0.0),
                "z_q": jnp.where(is_moist, q.z, theta.z),
                "z0q": jnp.where(is_moist, foot(q), foot(theta)),
            }
        solver: Any = solve_bulk if q is None else solve_fluxes
        solution = self._with_closures(solver, records.features, **given)
        found = (solution.status == Status.OK) | (solution.status == Status.DECOUPLED)
        ustar, theta_star, q_star = (
            jnp.where(found, getattr(solution, name, 0.0), 0.0)
            for name in ("ustar", "theta_star", "q_star")
        )
        wtheta, wq = -ustar * theta_star, -ustar * q_star
        moisture = given.get("q", 0.0) * wtheta + jnp.nan_to_num(theta.top) * wq
        return jnp.stack([ustar, wtheta, wtheta + VIRTUAL_COEFFICIENT * moisture, wq], 1), found

    def _departure(self, records: BulkRecords) -> Array:
        """For each record, minus the log of the prior of the networks' corrections."""
        total = departure(self.closure, records.features.T)
        if self.roughness.network is None:
            return total
        return total + 0.5 * jnp.sum(log_factors(self.roughness, records.features) ** 2, axis=1)

    def _weights(self, of_closure: bool = True) -> list[Array]:
        network = self.roughness.network
        return weights_of(self.closure) * of_closure + ([] if network is None else network.arrays)

    @property
    def _is_trained(self) -> bool:
        network = self.roughness.network
        return is_trained(self.closure) or (network is not None and network.is_trained)

    def _untrained(self) -> "Scheme":
        roughness = self.roughness
        if roughness.network is not None:
            roughness = eqx.tree_at(lambda x: x.network, roughness, roughness.network.untrained())
        return Scheme(untrained(self.closure), roughness)


def _network_inputs(records: BulkRecords) -> Array:
    """All that a scheme is told of each record, as (records, inputs); NaN where it is missing."""
    theta, nothing = records.theta, jnp.full_like(records.wind, jnp.nan)
    q = records.q or Step(nothing, nothing, nothing, nothing)
    means = [records.wind, theta.top, theta.top - theta.low, q.top, q.top - q.low]
    heights = [records.z, theta.z, theta.z_low, q.z + 0 * q.low, q.z_low, records.z0m]
    own = [*means, jnp.isnan(theta.z_low), *map(jnp.log, heights)]
    return jnp.hstack([jnp.stack(own, axis=1), records.features])


class FluxNetwork(Predictor):
    """A plain network from a record's mean values straight to its fluxes: the baseline for physics.

    It sees all that a `Scheme` sees: the wind, the temperature and humidity and their steps, the
    heights, the site's z0m where known, and every column of `Profiles.features`. Training
    standardises these. It obeys no law, and means nothing outside the data that trained it.

    Args:
        width: units in each hidden layer of its tanh network.
        depth: the number of hidden layers.
        key: the seed of its starting weights.
    """

    width: int = eqx.field(static=True, default=32)
    depth: int = eqx.field(static=True, default=2)
    key: int = eqx.field(static=True, default=0, kw_only=True)
    _network: Network | None = eqx.field(default=None, kw_only=True, repr=False)
    _input_scaling: Any = eqx.field(default=None, kw_only=True, repr=False)
    _flux_scaling: Any = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        checked_sizes(1, self.width, self.depth)

    @property
    def name(self) -> str:
        """What a comparison calls it."""
        return "plain network"

    @property
    def constants(self) -> dict[str, Any]:
        """It has none."""
        return {}

    def _sized_for(self, records: BulkRecords) -> "FluxNetwork":
        """The network at its start, where it gives the mean fluxes of these records."""

        def moments(values: Any) -> tuple[np.ndarray, np.ndarray]:
            present = np.ma.masked_invalid(np.asarray(values))
            return present.mean(axis=0).filled(np.nan), present.std(axis=0).filled(0.0)

        mean, spread = moments(_network_inputs(records))
        # An input that never varied has trained no weight, and so must have no effect.
        varies = spread > 1e-9 * np.abs(mean)
        gain = np.where(varies, 1 / np.where(varies, spread, 1.0), 0.0)
        layers = new_perceptron(self.key, checked_sizes(len(mean), self.width, self.depth))
        return dataclasses.replace(
            self,
            _network=Network(*layers, len(mean), len(FLUXES)),
            _input_scaling=(np.nan_to_num(mean), gain),
            _flux_scaling=moments(records.fluxes),
        )

    def _check_features(self, count: int) -> None:
        if self._network is None:
            raise InputError("the network has not been trained; see jaxsl.neural.train")
        if (wanted := len(self._input_scaling[0]) - _OWN_INPUTS) != count:
            raise InputError(f"the network was trained on {wanted} features, and is given {count}")

    def _fluxes(self, records: BulkRecords) -> tuple[Array, Array]:
        assert self._network is not None
        (centre, gain), (mean, spread) = self._input_scaling, self._flux_scaling
        inputs = _network_inputs(records)
        inputs = (jnp.where(jnp.isfinite(inputs), inputs, centre[None]) - centre[None]) * gain[None]
        # A flux that was never measured has a mean of NaN, and so stays NaN.
        fluxes = mean[None] + spread[None] * jax.vmap(self._network)(inputs)
        found = (records.wind >= 0) & jnp.isfinite(
            records.wind + records.theta.top + records.theta.low
        )
        return fluxes.at[:, 0].max(0.0), found

    def _departure(self, records: BulkRecords) -> Array:
        return jnp.zeros_like(records.wind)

    def _weights(self, of_closure: bool = True) -> list[Array]:
        return [] if self._network is None else self._network.arrays

    @property
    def _is_trained(self) -> bool:
        return self._network is not None

    def _untrained(self) -> "FluxNetwork":
        return FluxNetwork(self.width, self.depth, key=self.key)


Model = Scheme | FluxNetwork


def as_model(given: Model | Closure | str) -> Model:
    """A closure becomes a scheme with constant roughness."""
    return given if isinstance(given, Scheme | FluxNetwork) else Scheme(given)

"""The scales of each record, their standard errors, and profiles at other heights."""

import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import Values
from jaxsl._core.precision import double_precision, on_host
from jaxsl._core.status import Status, by_status, has_answer
from jaxsl._numerics.chunks import map_chunks
from jaxsl._numerics.loops import namespace
from jaxsl._numerics.partials import with_jacobian
from jaxsl.inference.assess._skill import Skill, score
from jaxsl.inference.model._model import Model
from jaxsl.inference.model._record import BUOYANCY, Record, over_records, roughness_length, shaped
from jaxsl.inference.model._records import Records
from jaxsl.inference.model._student import information_share
from jaxsl.inference.model.observables import STANDARD
from jaxsl.inference.solve._unknowns import at_floor
from jaxsl.observations._errors import KINDS, Errors, sizes_by_kind
from jaxsl.observations._profiles import FLUXES, MEANS, Profiles
from jaxsl.surface._solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_POOR_FIT = 3.0
_UNTOLD = 1e4  # An unknown with such a variance, in squared error sizes, is told by no reading.
_UNCERTAIN = ("ustar", "theta_star", "q_star", "inv_obukhov_length", "wtheta", "wtheta_v", "wq")


class Retrieval(Solution):
    """A `Solution` for each record of a tower, with zeta at its highest anemometer.

    Attributes:
        q_star: the humidity scale, kg/kg; NaN where humidity does not tell it.
        wtheta_v: the buoyancy flux, K m/s, positive upward; wtheta where humidity is unknown.
        stderr: standard errors of ustar, theta_star, q_star, wtheta, wtheta_v, wq and
            inv_obukhov_length, from the error sizes, with the closure and site taken as known.
        misfit: the root mean square residual, for each degree of freedom, in the error sizes that
            were given or else the usual ones. It is near 1 or below where the theory holds.
        extra: what the observables report, such as "co2_flux"; NaN where a record cannot tell it.
            `stderr` has these names too.
    """

    q_star: Array
    wtheta_v: Array
    stderr: dict[str, Array]
    _model: Model = eqx.field(repr=False)
    _records: Records = eqx.field(repr=False)
    _unknowns: Array = eqx.field(repr=False)
    misfit: Array = eqx.field(default=np.nan, kw_only=True)
    extra: dict[str, Array] = eqx.field(default_factory=dict, kw_only=True)

    @property
    def wq(self) -> Array:
        """The kinematic moisture flux -ustar q_star in kg/kg m/s, positive upward."""
        return 0.0 - self.ustar * self.q_star

    @property
    def poor_fit(self) -> Array:
        """Where the misfit is over 3: similarity does not hold there, or a sensor has failed."""
        return self.misfit > _POOR_FIT

    @property
    def obukhov_length(self) -> Array:
        """L in m: positive when stable, +inf at neutral, 0 where decoupled."""
        with double_precision(self) as concrete:
            return on_host(super().obukhov_length) if concrete else super().obukhov_length

    def _at(self, z: Any, which: int) -> Array:
        with double_precision(self, z) as concrete:
            values = _profiles_at(self, jnp.atleast_1d(jnp.asarray(z, float)))[which]
            values = values if np.ndim(z) else values[:, 0]
            return on_host(values) if concrete else values

    def wind_at(self, z: Any) -> Array:
        """The fitted wind at other heights.

        Similarity holds in the surface layer only, which on a stable night may end below a
        turbine's hub.

        Args:
            z: one or more heights above ground, m.

        Returns:
            The speed in m/s, (records,) or (records, heights); NaN at or below d + z0m.
        """
        return self._at(z, 0)

    def theta_at(self, z: Any) -> Array:
        """The fitted potential temperature at other heights.

        Args:
            z: one or more heights above ground, m.

        Returns:
            theta in K, shaped as by `wind_at`; NaN with no thermometer.
        """
        return self._at(z, 1)

    def q_at(self, z: Any) -> Array:
        """The fitted specific humidity at other heights.

        Args:
            z: one or more heights above ground, m.

        Returns:
            q in kg/kg, shaped as by `wind_at`; NaN where it is not known.
        """
        return self._at(z, 2)

    def skill(self, obs: Profiles) -> dict[str, Skill]:
        """The errors against measured fluxes, which mean something only if those were not used.

        Args:
            obs: the same records, with their fluxes. The median over the sensors counts.

        Returns:
            By flux, the count, bias, RMS error, median error and correlation, in SI units.
        """
        names = [name for name in FLUXES if np.isfinite(getattr(obs, name)).any()]
        found = {name: score(np.asarray(getattr(self, name)), getattr(obs, name)) for name in names}
        return {name: skill for name, skill in found.items() if skill is not None}

    def to_pandas(self) -> "pd.DataFrame":
        """The records as a table.

        Returns:
            One row for each: scales, fluxes, the status by name, the misfit and standard errors.
        """
        import pandas as pd

        names = ["ustar", "theta_star", "wtheta", "obukhov_length", "inv_obukhov_length", "zeta"]
        if self._records.is_moist:
            names += ["q_star", "wq", "wtheta_v"]
        columns = {name: np.asarray(getattr(self, name)) for name in names}
        columns |= {name: np.asarray(values) for name, values in self.extra.items()}
        errors = {name: np.asarray(self.stderr[name]) for name in columns if name in self.stderr}
        length = np.where(np.isfinite(columns["obukhov_length"]), columns["obukhov_length"], np.nan)
        errors["obukhov_length"] = errors["inv_obukhov_length"] * length**2
        status = np.array([code.name for code in Status])[np.asarray(self.status)]
        stderr = {f"{name}_stderr": values for name, values in errors.items()}
        marks = {"poor_fit": np.asarray(self.poor_fit), "misfit": np.asarray(self.misfit)}
        return pd.DataFrame(columns | {"status": status} | stderr | marks)


@jax.jit
def _profiles_at(retrieval: Retrieval, z: Array) -> tuple[Array, ...]:
    model, records, unknowns = retrieval._model, retrieval._records, retrieval._unknowns
    z = z[:, None] + 0 * records.theta
    valid = z > model.d + roughness_length(model, records, unknowns)
    valid &= has_answer(retrieval.status) | (retrieval.status == Status.DECOUPLED)
    z = jnp.where(valid, z, records.z_lowest)

    def means(record: Record, z: Array) -> list[Array]:
        return [part.whole.predict(z, record) for part in STANDARD if part.name in MEANS]

    wind, theta, q = over_records(means, model, records, unknowns, z - model.d)

    def seen(variable: str) -> Array:
        return valid & (records.precision[records.rows(variable)] > 0).any(axis=0)

    return (
        jnp.where(valid, wind, jnp.nan).T,
        jnp.where(seen("theta"), records.theta + theta, jnp.nan).T,
        jnp.where(seen("q") & (records.has_moisture > 0), records.q + q, jnp.nan).T,
    )


def _reported(record: Record) -> dict[str, Array]:
    found = {name: getattr(record, name) for name in _UNCERTAIN}
    for part in record._model.observables:
        record.own = record.unknowns[part.name]
        for name, value in part.whole.outputs(record).items():
            found[f"{part.name}_{name}"] = shaped(part, "outputs", value, record.ustar)
    return found


@jax.jit
def _summarise_chunk(shared: PyTree, chunk: PyTree, real: Array) -> tuple[None, dict[str, Any]]:
    (model, tail, usual_sizes), (records, unknowns, covariance, status, misfits, height) = (
        shared,
        chunk,
    )
    ended = jnp.where(unknowns[BUOYANCY] >= 0, Status.DECOUPLED, Status.NO_SOLUTION)
    status = jnp.where(has_answer(status) & at_floor(unknowns), ended, status).astype(jnp.int8)
    values, slopes = with_jacobian(
        functools.partial(over_records, _reported, model, records), unknowns
    )

    def stderr(slope: Array) -> Array:
        variance = (slope[:, None] * slope[None] * covariance).sum(axis=(0, 1))
        return jnp.sqrt(jax.lax.stop_gradient(jnp.abs(variance)) / information_share(tail))

    value, error = dict(values), jax.tree.map(stderr, slopes)
    extra = sorted(value.keys() - set(_UNCERTAIN))
    own = slice(len(unknowns) - len(records.units), None)
    is_untold = jnp.einsum("uur->ur", covariance)[own] > _UNTOLD
    for name in extra:
        is_told = ~(is_untold & (slopes[name][own] != 0)).any(axis=0)
        value[name], error[name] = (jnp.where(is_told, x[name], jnp.nan) for x in (value, error))
    for table in (value, error):
        for name in ("q_star", "wq"):
            table[name] = jnp.where(records.has_moisture > 0, table[name], jnp.nan)

    present = records.precision > 0
    relative = jnp.where(present, records.precision, 1) * records.error_sizes(
        usual_sizes, records.observed
    )
    freedom = present.sum(axis=0) - 3 - 2 * records.has_moisture - (~is_untold).sum(axis=0)
    misfit = jnp.sqrt(((misfits / relative) ** 2).sum(axis=0) / jnp.maximum(freedom, 1))
    solved = has_answer(status) | (status == Status.DECOUPLED)
    return None, {
        "ustar": by_status(status, value["ustar"]),
        "theta_star": by_status(status, value["theta_star"]),
        "zeta": by_status(status, height * value["inv_obukhov_length"], jnp.inf),
        "inv_obukhov_length": by_status(status, value["inv_obukhov_length"], jnp.inf),
        "status": status,
        "q_star": jnp.where(records.has_moisture > 0, by_status(status, value["q_star"]), jnp.nan),
        "wtheta_v": by_status(status, value["wtheta_v"]),
        "extra": {name: by_status(status, value[name]) + 0 * value[name] for name in extra},
        "stderr": {name: by_status(status, row, jnp.nan) for name, row in error.items()},
        "misfit": jnp.where(solved, jax.lax.stop_gradient(misfit), jnp.nan),
    }


def summarise(
    model: Model,
    records: Records,
    solved: Any,
    status: Any,
    height: Any,
    tail: Values,
    sizes: Any,
    are_estimated: bool,
) -> Retrieval:
    """The retrieval that solved records stand for, given their unknowns, covariance and misfits."""
    # Sizes estimated from a tower that breaks the theory would hide that it does.
    usual = namespace(sizes).vstack([list(sizes_by_kind(Errors()).values()), sizes[len(KINDS) :]])
    usual_sizes = usual if are_estimated else sizes
    each = (
        records,
        solved.unknowns,
        solved.covariance,
        status.astype(np.int8),
        solved.misfits,
        height,
    )
    fields = map_chunks(_summarise_chunk, (model, tail, usual_sizes), each)[1]
    return Retrieval(**fields, _model=model, _records=records, _unknowns=solved.unknowns)

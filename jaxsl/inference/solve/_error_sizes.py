"""Error sizes that match the residuals, and the residuals that a true model leaves on average."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy import special

from jaxsl._core.arrays import Numbers, Values
from jaxsl._numerics.chunks import map_chunks
from jaxsl._numerics.loops import namespace, while_loop
from jaxsl.inference.model._readings import readings
from jaxsl.inference.model._record import SMALLEST_USTAR, USTAR
from jaxsl.inference.model._records import Records
from jaxsl.inference.model._student import information_share, robust_weights
from jaxsl.inference.solve._problem import PerRecord, Point, Problem, Tower
from jaxsl.observations._errors import KINDS, LEAST_SQUARES

# Residuals may show sensors to be this much better than assumed, and no more. Far less is known
# beforehand of an extra quantity.
_SMALLEST_SCALE, _SMALLEST_EXTRA_SCALE = 0.2, 1e-3
_ENOUGH_RESIDUALS = 10


def residuals_in_units(tower: Tower, each: PerRecord) -> Any:
    """Observed less fitted, (sensors, records), in the sensors' units; 0 where missing."""
    records, xp = tower.records, namespace(tower, each)
    present = records.precision > 0
    return each.misfits / xp.where(present, records.precision, 1.0) + present * records.bias


def _freedom(records: Records, leverage: Numbers) -> Numbers:
    """The share of each error's variance that the record's unknowns leave, or 0 if tiny."""
    return (1 - leverage) * ((records.precision > 0) & (records.weight > 0) & (leverage < 0.98))


def _sums_by_kind(records: Records, values: Numbers) -> Numbers:
    """Over sensors and records, each of which counts as often as its weight says."""
    by_kind = 1.0 * (np.arange(len(records.kind_names))[:, None] == records.kinds)
    return by_kind @ (values @ records.weight)


def least_sizes(tower: Tower) -> Any:
    """The floor of each kind's constant part."""
    is_standard = np.arange(len(tower.estimated)) < len(KINDS)
    return tower.assumed_sizes[:, 0] * np.where(is_standard, _SMALLEST_SCALE, _SMALLEST_EXTRA_SCALE)


def scale_equations(
    records: Records, misfits: Any, leverage: Numbers, tail: Any
) -> tuple[Any, Any]:
    """For each kind, Student's likelihood equation for the error size, and its slope in ln size.

    The weighted squares must add up to the freedom that the records' unknowns leave.
    """
    xp, freedom = namespace(records, misfits), _freedom(records, leverage)
    misfits = xp.where(freedom > 0, misfits, 0.0)
    weights = robust_weights(misfits, tail)
    excess = _sums_by_kind(records, weights * misfits**2 - freedom)
    return excess, _sums_by_kind(records, 2 * (weights * misfits) ** 2 / (1 + tail))


def has_one_residual(tower: Tower, leverage: Numbers) -> Numbers:
    """Whether a record's wind, temperature and measured fluxes leave it about one residual.

    Nothing then shows whose error that is. It matters with fluxes, since L goes as ustar cubed.
    """
    records, rows = tower.records, ~np.isin(tower.records.variables, ("q", "q_surface", "wq"))
    freedom = _freedom(records, leverage)[rows].sum(axis=0) @ records.weight
    is_open = tower.estimated[0] and not tower.is_plain and "ustar" in records.variables
    return (freedom < 1.5 * records.weight.sum()) & is_open


def has_enough_residuals(tower: Tower, leverage: Numbers) -> Numbers:
    """For each kind, whether its error size can be estimated."""
    freedom = _sums_by_kind(tower.records, _freedom(tower.records, leverage))
    is_told = ~has_one_residual(tower, leverage)
    return np.array(tower.estimated) & (freedom >= _ENOUGH_RESIDUALS) & is_told


def _weighted_median(values: Numbers, weights: Any) -> Numbers:
    xp, order = namespace(values, weights), values.ravel().argsort()
    values, total = values.ravel()[order], xp.cumsum(weights.ravel()[order])
    return (
        values[(total >= total[-1] / 2).argmax()] + values[(total > total[-1] / 2).argmax()]
    ) / 2


def _median_factors(tower: Tower, misfits: Numbers, leverage: Numbers, tail: Values) -> Numbers:
    """The plain model's factors: by the median residual, or its mean square under least squares."""
    xp, records = namespace(tower, misfits), tower.records
    freedom = _freedom(records, leverage)
    misfits = xp.where(freedom > 0, xp.abs(misfits), 0.0)
    if tail <= LEAST_SQUARES:
        return xp.sqrt(
            _sums_by_kind(records, misfits**2) / (_sums_by_kind(records, freedom) + 1e-30)
        )
    standard, counts = misfits / xp.sqrt(freedom + (freedom == 0)), (freedom > 0) * records.weight
    medians = [
        _weighted_median(standard[rows], counts[rows]) if rows.any() else 1.0
        for rows in np.arange(len(tower.estimated))[:, None] == records.kinds
    ]
    return xp.asarray(medians) / float(special.stdtrit(1 / tail, 0.75))


def _likelihood_factors(tower: Tower, misfits: Numbers, leverage: Numbers, tail: Values) -> Numbers:
    """The factors that solve `scale_equations`. Unlike a median, they are smooth in the data."""
    xp, kinds = namespace(tower, misfits), tower.records.kinds

    def newton(state: tuple[Any, Any]) -> tuple[Any, Any]:
        count, factors = state
        excess, slope = scale_equations(
            tower.records, misfits / factors[kinds, None], leverage, tail
        )
        return count + 1, factors * xp.exp(xp.clip(excess / (slope + 1e-9), -0.7, 0.7))

    start = np.int32(0), xp.ones_like(tower.sizes[:, 0])
    return while_loop(lambda state: state[0] < 4, newton, start)[1]


@jax.jit
def _curvature_bias(shared: PyTree, chunk: PyTree, real: Array) -> tuple[None, Array]:
    """Minus half the mean second difference of the readings, over the scatter of the unknowns.

    Fitting a record's unknowns projects its noise onto a curved surface of possible readings, which
    leaves this mean residual (Amemiya and Fuller 1988). Allowing for it equals, to second order,
    integrating the unknowns out under Jeffreys' prior.
    """
    model, (records, unknowns, covariance) = shared, chunk
    # Two steps of a Cholesky factorisation span ustar and b, in which the readings are curved.
    first = covariance[0] / jnp.sqrt(covariance[0, 0])
    second = covariance[1] - first[1] * first
    steps = jnp.stack([first, second / jnp.sqrt(jnp.abs(second[1]) + 1e-30)])
    # The expansion fails where ustar is hardly known, so the steps shrink there.
    steps /= jnp.sqrt(1 + (first[USTAR] / (0.5 * unknowns[USTAR])) ** 2)
    points = unknowns + jnp.concatenate([0 * steps[:1], steps, -steps])
    points = points.at[:, USTAR].max(SMALLEST_USTAR)
    values = jax.vmap(lambda point: readings(model, records, point))(points)
    bias = -0.5 * (values[1:] - values[0]).sum(axis=0)
    limit = 1 / jnp.where(records.precision > 0, records.precision, jnp.inf)
    return None, jnp.clip(jnp.nan_to_num(bias), -limit, limit)


def _selection_bias(tower: Tower, fitted: Any, sizes: Any) -> Any:
    """How much too high a measured ustar is on average, given that it passed the screen."""
    xp, is_ustar = namespace(tower, fitted), (tower.records.variables == "ustar")[:, None]
    count = xp.maximum((is_ustar * (tower.records.precision > 0)).sum(axis=0), 1)
    spread = 1.2 * sizes / xp.sqrt(count)  # Student's scale is 1/1.2 of a Gaussian's deviation.
    x = xp.clip((tower.min_ustar - fitted) / spread, -8.0, 3.0)
    # This is the Gaussian's inverse Mills ratio, with a logistic curve for its distribution.
    mills = xp.exp(-0.5 * x**2) / np.sqrt(2 * np.pi) * (1 + xp.exp(1.5976 * x + 0.070566 * x**3))
    return is_ustar * spread * mills


def _revised(problem: Problem, point: Point, number: int) -> tuple[Tower, Any]:
    """A tower with new error sizes and biases, and the largest change in the log of a size.

    Shares of the magnitude refer to fitted values, since measured ones would favour low readings.
    """
    tower, each = problem.towers[number], point.records[number]
    xp, records, is_plain = namespace(tower, each), tower.records, tower.is_plain
    present, residuals = records.precision > 0, residuals_in_units(tower, each)
    fitted = records.observed - residuals
    misfits = (residuals - records.bias) / records.error_sizes(tower.sizes, fitted)
    rule = _median_factors if is_plain else _likelihood_factors
    noise = rule(tower, misfits, each.leverage, problem.final_tail)
    factors = xp.maximum(noise, least_sizes(tower) / tower.sizes[:, 0])
    factors = xp.where(has_enough_residuals(tower, each.leverage), factors, 1.0)
    table = factors[:, None] * tower.sizes
    sizes, bias = records.error_sizes(table, fitted), records.bias
    if not is_plain:
        # Both biases follow the noise that the residuals show, which may be below the sizes in use.
        noise = xp.minimum(noise, 2.0)[records.kinds]
        freedom = _freedom(records, each.leverage) @ records.weight
        variance = noise**2 @ freedom / (freedom.sum() + 1e-9) / information_share(problem.tail)
        solution = records, each.unknowns, variance * each.covariance
        model = problem.model_at(point.vector, number)
        bias = map_chunks(_curvature_bias, model, solution, problem.mesh)[1]
        scatter = noise[:, None] * records.error_sizes(tower.sizes, fitted)
        bias += _selection_bias(tower, fitted, scatter)
    if any(tower.estimated) or not is_plain:
        tower = tower.with_records(precision=present / sizes, bias=present * bias)
    return dataclasses.replace(tower, sizes=table), xp.abs(xp.log(factors)).max()


def revised(problem: Problem, point: Point) -> tuple[Problem, Any]:
    """The problem under the sizes that its residuals show, and the largest change in their logs."""
    each = [_revised(problem, point, number) for number in range(len(problem.towers))]
    towers, changes = zip(*each, strict=True)
    return problem.replace(towers=towers), namespace(changes).asarray(changes).max()

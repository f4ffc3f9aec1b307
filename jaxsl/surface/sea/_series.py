"""COARE 3.6 along a series of records, with the warm layer that builds up between them."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import Shared, Values, is_own_anywhere, revealed, split_arguments
from jaxsl._core.lengths import cuttable
from jaxsl._core.serialization import exportable
from jaxsl._core.status import has_answer
from jaxsl._core.validation import Validator
from jaxsl.physics.constants import LONGWAVE_RANGE, SHORTWAVE_RANGE, STEFAN_BOLTZMANN
from jaxsl.surface._fluxes import Fluxes
from jaxsl.surface.coupled._cool_skin import CoolSkin
from jaxsl.surface.roughness._own import with_own_models_traced
from jaxsl.surface.sea._albedo import albedo, checked_place
from jaxsl.surface.sea._coare36 import coare36
from jaxsl.surface.sea._warm_layer import Constants, WarmLayer, step

_DAY = 86400.0
_RECORDS, _MOST_SHIPS = 128, 64  # An eager call on a few series takes so many records at a time.
_DAWN = 0.25  # A layer that starts after this part of the local day has missed some of its heat.


@exportable
class WarmSeries(NamedTuple):
    """What `scan` returns. Every array has the shape of the records, and is NaN where they are bad.

    Attributes:
        fluxes: those of `jaxsl.coare36` over the warmed water.
        layer: the warm layer at each record.
        correction: what was added to `sea_temperature`, K.
        partial: whether the layer started afresh after 6 in that day's morning, local time, because
            the series began or had a gap. Its warming is then too small.
    """

    fluxes: Fluxes
    layer: WarmLayer
    correction: Array
    partial: Array


class _Last(NamedTuple):
    """What the last good record leaves for the next."""

    day: Array
    layer: WarmLayer
    stress: Array
    turbulent: Array
    depression: Array
    partial: Array


def scan(
    *,
    day: Values,
    latitude: Values,
    longitude: Values,
    sea_depth: Values,
    sea_temperature: Values,
    shortwave: Values,
    longwave: Values,
    longest_gap: Values = 10800.0,
    restart_hour: Values = 0.0,
    constants: Constants | None = None,
    **inputs: Any,
) -> WarmSeries:
    """`jaxsl.coare36` with its diurnal warm layer, along the first axis of the arguments.

    Arguments broadcast, so further axes are further ships or grid points. Each step takes the
    fluxes of the record before it. A record that has no fluxes is passed over. The layer starts
    afresh each night, after a long gap, and where time runs backward; ice has none.

    Args:
        day: the day of the year with its fraction, in UTC, 0 to 4000; noon of 1 January is 1.5.
            Count on past the end of a year.
        latitude: degrees north.
        longitude: degrees east, within +-360.
        sea_depth: of the sea's thermometer, m, 0 to 100.
        sea_temperature: at that depth, K.
        shortwave: downward sunlight, W/m2, -50 to 2500.
        longwave: downward thermal radiation, W/m2, 0 to 900.
        longest_gap: the most seconds between good records that the layer is carried across.
        restart_hour: the local solar hour at which the layer starts afresh, -6 to 6.
        constants: other values than COARE's.
        **inputs: the other arguments of `jaxsl.coare36`. The albedo is that of `albedo`, unless
            `cool_skin` is a `jaxsl.CoolSkin`, whose own then counts.

    Returns:
        The fluxes and the warm layer at each record.

    >>> import jaxsl, numpy as np
    >>> day = np.arange(80, 80.6, 1 / 48)
    >>> sun = np.maximum(-950 * np.cos(2 * np.pi * day), 0)
    >>> series = jaxsl.warm_layer.scan(
    ...     day=day, latitude=0, longitude=0, sea_depth=5, sea_temperature=302, shortwave=sun,
    ...     longwave=420, wind=2, temperature=301, relative_humidity=0.8
    ... )
    >>> print(f"{series.correction[-1]:.1f} K")
    1.5 K
    """
    given: dict[str, Any] = {"day": day, "latitude": latitude, "longitude": longitude}
    given |= {"sea_temperature": sea_temperature, "shortwave": shortwave, "longwave": longwave}
    given |= {"longest_gap": longest_gap, "restart_hour": restart_hour, "sea_depth": sea_depth}
    given["constants"] = Constants() if constants is None else constants
    options, numbers = split_arguments(given | inputs)
    arrays, replaced = cuttable(numbers)
    shape = np.broadcast_shapes(*(x.shape for x in arrays.values()))
    if not (0 < math.prod(shape) <= _MOST_SHIPS * (*shape, 0)[0]) or is_own_anywhere(numbers):
        return _scan(options, numbers, None)[1]

    # One program serves any length. What follows the last record changes none before it.
    last, parts = _before_the_first(np.zeros(shape[1:], numbers["day"].dtype)), []
    timed = {index: np.asarray(x) for index, x in arrays.items() if x.ndim == len(shape)}
    for start in range(0, shape[0], _RECORDS):
        rows = np.arange(start, start + _RECORDS)
        block = {index: x.take(rows, axis=0, mode="clip") for index, x in timed.items()}
        last, part = _scan(options, replaced(block), last)
        parts.append(part)
    return jax.tree.map(lambda *x: jax.device_put(np.concatenate(x)[: shape[0]]), *parts)


def _before_the_first(zero: Any) -> _Last:
    """This record lies in the future, so that the series starts as after a gap."""
    layer = WarmLayer(*(zero + x for x in WarmLayer()))
    return _Last(zero + 5000, layer, zero, zero, zero, zero > 0)


def _advance(
    options: dict[str, Any], last: _Last, record: dict[str, Any]
) -> tuple[_Last, WarmSeries]:
    x, check = options | record, Validator()
    day, latitude, longitude = checked_place(check, x.pop("day"), x["latitude"], x.pop("longitude"))
    depth, gap = check.between(x.pop("sea_depth"), 0, 100), check.between(x.pop("longest_gap"), 0)
    hour, constants = check.signed(x.pop("restart_hour"), 6), x.pop("constants")
    sunlight = check.between(x["shortwave"], *SHORTWAVE_RANGE)
    longwave = check.between(x["longwave"], *LONGWAVE_RANGE)
    sea = check.temperature(x["sea_temperature"])
    skin = x.get("cool_skin", True)
    if isinstance(skin, bool):
        share = albedo(shortwave=sunlight, day=day, latitude=latitude, longitude=longitude)
        x["cool_skin"], skin = skin and CoolSkin(albedo=share), CoolSkin(albedo=share)

    seconds, local = (day - last.day) * _DAY, (day + longitude / 360 - hour / 24) % 1
    is_broken = (seconds < 0) | (seconds > gap * 1.001)
    goes_on = ~is_broken & (seconds < local * _DAY) & (x.get("ice", 0) != 1)
    emitted = STEFAN_BOLTZMANN * (sea - last.depression) ** 4
    fresh = WarmLayer(depth=constants.deepest)
    layer = step(
        jax.tree.map(functools.partial(jnp.where, goes_on), last.layer, fresh),
        seconds=jnp.where(goes_on, seconds, 0.0),
        stress=last.stress,
        net_shortwave=(1 - skin.albedo) * sunlight,
        cooling=skin.emissivity * (emitted - longwave) + last.turbulent,
        sea_temperature=sea,
        latitude=latitude,
        constants=constants,
    )
    correction = layer.above(depth)
    warmed = check.admit(sea + correction, True, sea)
    # NaN and inf hand MISSING and INVALID on to the solver.
    x["sea_temperature"] = jnp.where(check.valid, warmed, check.flag())
    fluxes = coare36(**x)

    # Points that `where=` leaves out have no air, and no layer.
    is_absent = fluxes.density == 0
    good = has_answer(fluxes.status) & ~is_absent
    rain = 0.0 if fluxes.rain_heat_flux is None else jnp.nan_to_num(fluxes.rain_heat_flux)
    turbulent = fluxes.sensible_heat_flux + fluxes.latent_heat_flux + rain
    partial = jnp.where(goes_on, last.partial, is_broken & (local + hour / 24 > _DAWN))
    now = _Last(day, layer, fluxes.stress, turbulent, warmed - fluxes.theta_surface, partial)
    blank = jnp.where(is_absent, 0.0, jnp.full_like(correction, jnp.nan))
    layer, correction = jax.tree.map(lambda x: jnp.where(good, x, blank), (layer, correction))
    kept = jax.tree.map(functools.partial(jnp.where, good), now, last)
    return kept, WarmSeries(fluxes, layer, correction, partial & good)


@functools.partial(jax.jit, static_argnums=0)
def _scan(
    options: tuple[tuple[str, Any], ...], numbers: dict[str, Any], last: _Last | None
) -> tuple[_Last, WarmSeries]:
    numbers = revealed(numbers)
    closure = {"closure": numbers.pop("closure")} if "closure" in numbers else {}
    numbers = with_own_models_traced(numbers, numbers["day"].dtype)
    shared, numbers = eqx.partition(numbers, Shared.holds, is_leaf=Shared.holds)
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(numbers)))
    if not shape:
        raise TypeError("a series needs an axis of time; give `day` as an array")
    varying, fixed = eqx.partition(numbers, lambda leaf: jnp.ndim(leaf) == len(shape))
    varying = jax.tree.map(lambda x: jnp.broadcast_to(x, (shape[0], *x.shape[1:])), varying)

    def advance(last: _Last, record: Any) -> tuple[_Last, WarmSeries]:
        given = eqx.combine(record, fixed, shared, is_leaf=Shared.holds)
        return _advance(dict(options) | closure, last, given)

    if last is None:
        # The state is sharded as the inputs are, which its type must say from the start.
        record = jax.tree.map(lambda x: x.sum(axis=0), varying), fixed
        cast = functools.partial(jnp.asarray, dtype=numbers["day"].dtype)
        last = _before_the_first(jnp.zeros_like(sum(map(cast, jax.tree.leaves(record)))))
    return jax.lax.scan(advance, last, varying)

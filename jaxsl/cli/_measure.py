"""What `jaxsl bench` measures."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl import datasets
from jaxsl._core.arrays import Numbers
from jaxsl.inference._fit import fit
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface._solution import Solution
from jaxsl.surface.bulk._solver import solve_bulk
from jaxsl.surface.coupled._balance import solve_energy_balance
from jaxsl.surface.coupled._moist import solve_fluxes
from jaxsl.surface.roughness._scalar import Zilitinkevich
from jaxsl.surface.sea._coare import coare35

_CHECKED, _RESAMPLES, _TIMED_SECONDS = 4096, 64, 0.5
_LAND: dict[str, Any] = {"z": 10.0, "z0m": 0.05}
_MOIST: dict[str, Any] = _LAND | {"z0h": Zilitinkevich(), "gustiness": Gustiness()}
_SOIL: dict[str, Any] = {"albedo": 0.2, "emissivity": 0.97, "ground_conductance": 8.0}
_RANGES = {
    "wind": (1, 20),
    "theta": (286, 293),
    "theta_surface": (289, 293),
    "q": (0.005, 0.009),
    "q_surface": (0.008, 0.012),
    "shortwave": (0, 800),
    "longwave": (300, 380),
}


def _bulk(wind: Numbers, theta: Numbers, theta_surface: Numbers) -> Solution:
    return solve_bulk("dyer1974", wind=wind, theta=theta, theta_surface=theta_surface, **_LAND)


def _fluxes(**air: Any) -> Solution:
    return solve_fluxes("beljaars_holtslag1991", **air, **_MOIST)


def _balance(theta_surface: Numbers, **air: Any) -> Solution:
    soil: dict[str, Any] = _SOIL | {
        "ground_temperature": theta_surface,
        "surface_resistance": 100.0,
    }
    return solve_energy_balance("beljaars_holtslag1991", **air, **soil, **_MOIST)


def _coare(theta: Numbers, theta_surface: Numbers, **air: Any) -> Solution:
    return coare35(temperature=theta, sea_temperature=theta_surface, **air)


def _one_step(ustar: Any, zeta: Any, **air: Any) -> Solution:
    guess = Solution(ustar, ustar, zeta, zeta, jnp.zeros(ustar.shape, jnp.int8))
    return _coare(**air, cool_skin=False, guess=guess, steps=1)


_DRY, _SUNNY = ["wind", "theta", "theta_surface"], ["q", "shortwave", "longwave"]
_SOLVERS: dict[str, tuple[str, Callable[..., Solution], list[str]]] = {
    "bulk": ("solve_bulk", _bulk, _DRY),
    "fluxes": ("solve_fluxes", _fluxes, [*_DRY, "q", "q_surface"]),
    "one-step": ("coare35, no skin, one step", _one_step, [*_DRY, "q", "ustar", "zeta"]),
    "balance": ("solve_energy_balance", _balance, _DRY + _SUNNY),
    "coare": ("coare35", _coare, _DRY + _SUNNY),
}


def _weather(points: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    air = {name: random.uniform(*ends, points).astype(np.float32) for name, ends in _RANGES.items()}
    return air | {"ustar": 0.036 * air["wind"], "zeta": np.zeros(points, np.float32)}


def _error(found: Numbers, expected: Numbers) -> float:
    """Relative to each array's mean size. One point in a thousand may have chosen another root."""
    worst = 0.0
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        theirs = np.atleast_1d(np.asarray(theirs, float))
        gap = np.abs(np.atleast_1d(ours)[: len(theirs)] - theirs) / np.nanmean(np.abs(theirs))
        worst = max(worst, float(np.quantile(np.nan_to_num(gap, nan=1.0), 0.999)))
    return worst


def _least_seconds(call: Callable[[], Any]) -> float:
    seconds: list[float] = []
    while len(seconds) < 3 or sum(seconds) < _TIMED_SECONDS:
        start = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def _timed(function: Callable[[Any], Any], inputs: dict[str, np.ndarray]) -> dict[str, float]:
    on_device, start = jax.device_put(inputs), time.perf_counter()
    compiled = jax.jit(function).lower(on_device).compile()
    compiling, found = time.perf_counter() - start, compiled(on_device)
    few = jax.device_put({name: x[:_CHECKED] for name, x in inputs.items()}, jax.devices("cpu")[0])
    error = _error(found, jax.jit(function)(few))
    seconds = _least_seconds(lambda: compiled(on_device))
    moved = sum(x.nbytes for x in jax.tree.leaves((inputs, found)))
    return {
        "error": error,
        "compile_seconds": compiling,
        "nanoseconds": 1e9 * seconds / len(inputs["wind"]),
        "gigabytes_per_second": 1e-9 * moved / seconds,
    }


def _fits() -> dict[str, Any]:
    """Its first call counts as compilation, and `nanoseconds` is for one fit of the batch."""
    tower, seconds = datasets.prairie_grass(), []

    def fitted(resamples: int) -> np.ndarray:
        return fit("dyer1974", tower, bootstrap=resamples).to_pandas()["value"].to_numpy()

    for _ in range(2):
        start = time.perf_counter()
        found = fitted(_RESAMPLES)
        seconds.append(time.perf_counter() - start)
    with jax.default_device(jax.devices("cpu")[0]):
        expected = fitted(0)
    return {
        "name": f"fit, {_RESAMPLES} resamples",
        "error": _error(found, expected),
        "compile_seconds": max(seconds[0] - seconds[1], 0.0),
        "nanoseconds": 1e9 * seconds[1] / (_RESAMPLES + 1),
    }


def measured(names: list[str], points: int | None) -> Iterator[dict[str, Any]]:
    """The device, and then a row for each measurement. "copy" must come first."""
    device = jax.devices()[0]
    points = points or 2 ** (18 if device.platform == "cpu" else 22)
    yield {"device": device.device_kind, "jax": jax.__version__, "points": points}
    weather = _weather(points)
    copy = _timed(lambda x: jax.tree.map(jnp.negative, x), {name: weather[name] for name in _DRY})
    yield {"name": "a plain copy", **copy}
    for name in names[1:]:
        if name == "fits":
            yield _fits()
            continue
        label, solver, fields = _SOLVERS[name]

        def fluxes(inputs: Any, solver: Callable[..., Solution] = solver) -> Any:
            solution = solver(**inputs)
            return solution.ustar, solution.wtheta

        def gradient(inputs: Any, fluxes: Callable[[Any], Any] = fluxes) -> Any:
            slopes = jax.grad(lambda x: sum(map(jnp.sum, fluxes(inputs | x))))
            return slopes({field: inputs[field] for field in _DRY})

        for title, function in ((label, fluxes), ("  its gradient in three inputs", gradient)):
            row = _timed(function, {field: weather[field] for field in fields})
            share = row["gigabytes_per_second"] / copy["gigabytes_per_second"]
            yield {"name": title, **row, "share_of_copy": share}

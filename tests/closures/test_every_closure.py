"""One property suite over every closure, and the independently computed reference tables.

Everything runs in batches of one size, so that each function compiles once for each closure.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsl
from jaxsl import Status

pytestmark = pytest.mark.float64

POINTS = 100_000
TOLERANCE = {np.float64: 1e-8, np.float32: 1e-4}
INPUTS = ["wind", "theta", "theta_surface", "z", "z_theta", "z0m", "z0h"]
TABLES = Path(__file__).parent.parent / "reference"
FUNCTIONS, CASES = (pd.read_csv(TABLES / f"{name}.csv") for name in ("closures", "bulk_cases"))


class OnlyPhi(jaxsl.Side):
    slope: float

    def phi(self, zeta):
        return (1 + 1.5 * self.slope * zeta) ** (2 / 3)


CLOSURES = {name: jaxsl.closure(name) for name in jaxsl.closure_names()} | {
    "capped": jaxsl.closure("businger1971", zeta_cap=2.0),
    "own side": jaxsl.Closure(jaxsl.sides.Dyer(), OnlyPhi(5.0), prandtl=0.9),
}


def unnamed(name):
    """Closures of one form then share their compiled programs."""
    c = CLOSURES[name]
    return jaxsl.Closure(c.unstable, c.stable, kappa=c.kappa, prandtl=c.prandtl)


ALWAYS = ("dyer1974", "obukhov1946", "hansen1977", "beljaars_holtslag1991")


def marked(names, mark):
    return [pytest.param(name, marks=[] if name in ALWAYS else mark) for name in names]


@pytest.fixture(params=marked(CLOSURES, pytest.mark.exhaustive))
def closure(request):
    return unnamed(request.param)


def in_batch(function, **arrays):
    shape = np.broadcast_shapes(*map(np.shape, arrays.values()))
    cut = np.prod(shape)
    flat = {key: np.broadcast_to(value, shape).ravel() for key, value in arrays.items()}
    full = {key: np.pad(x, (0, POINTS - cut), constant_values=np.nan) for key, x in flat.items()}
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:cut].reshape(shape), function(**full))


def solve(closure, **inputs):
    return in_batch(functools.partial(jaxsl.solve_bulk, closure), **inputs)


def integrals(closure, zeta, x):
    """F_m and F_h, in float64."""
    zeta_h = zeta * x["z_theta"] / x["z"]
    return (
        in_batch(closure.layer_m, zeta=zeta, ratio=x["z0m"] / x["z"]),
        in_batch(closure.layer_h, zeta=zeta_h, ratio=x["z0h"] / x["z_theta"]),
    )


def bulk_richardson(x):
    return 9.81 * x["z"] * (x["theta"] - x["theta_surface"]) / (x["theta"] * x["wind"] ** 2)


@functools.cache
def sweep(dtype):
    random = np.random.default_rng(1946)

    def log_uniform(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high), POINTS))

    theta, z = random.uniform(250, 310, POINTS), log_uniform(2, 100)
    z0m = z / log_uniform(5, 1e6)
    z0h = z0m / log_uniform(0.1, 1e4)
    z_theta = np.where(random.random(POINTS) < 0.7, z, z * log_uniform(0.2, 2))
    step = random.uniform(-20, 20, POINTS) * random.choice([1, 1, 1, 0.1, 1e-3], POINTS)
    values = log_uniform(0.1, 50), theta, theta - step, z, z_theta, z0m, z0h
    return {key: value.astype(dtype) for key, value in zip(INPUTS, values, strict=True)}


def gauss(integrand, low, high, panels=600):
    nodes, weights = np.polynomial.legendre.leggauss(8)
    t = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
    values = integrand(low + (high - low) * t)
    return (high - low).ravel() * (values @ np.tile(weights, panels)) / (2 * panels)


@pytest.mark.parametrize("preset", FUNCTIONS.closure.unique())
def test_reference_functions(preset, dtype):
    rows, closure = FUNCTIONS[FUNCTIONS.closure == preset], unnamed(preset)
    assert closure.kappa == rows.kappa.iloc[0]
    for function in ("phi_m", "phi_h", "psi_m", "psi_h"):
        values = in_batch(getattr(closure, function), zeta=rows.zeta.to_numpy(dtype))
        assert values.dtype == dtype
        np.testing.assert_allclose(values, rows[function], TOLERANCE[dtype], err_msg=function)


@pytest.mark.parametrize("preset", marked(CASES.closure.unique(), pytest.mark.long))
def test_reference_bulk_cases(preset, dtype):
    rows, closure = CASES[CASES.closure == preset], unnamed(preset)
    exact = {key: rows[key].to_numpy(float) for key in INPUTS}
    given = {key: value.astype(dtype) for key, value in exact.items()}
    solution = solve(closure, **given)
    assert [Status(code).name for code in solution.status] == list(rows.status)
    # Near the critical value, rounding the temperatures to float32 alone moves the answer.
    rounded = solve(closure, **{key: value.astype(float) for key, value in given.items()})
    for field in ("zeta", "ustar", "theta_star"):
        near_critical = rows.case.str.contains("just below") & (dtype == np.float32)
        expected = np.where(near_critical, getattr(rounded, field), rows[field])
        assert getattr(solution, field).dtype == dtype
        np.testing.assert_allclose(getattr(solution, field), expected, TOLERANCE[dtype])


def test_psi_and_layers_are_integrals_of_phi(closure):
    zeta = np.array([-300, -20, -1.2, -0.2, -1e-3, -1e-8, 1e-8, 1e-3, 0.2, 1, 7, 300])[:, None]
    size, ratio = np.log(np.abs(zeta)), 1e-3
    for kind, neutral in (("m", 1.0), ("h", closure.prandtl)):

        def phi(log_size, kind=kind):
            return in_batch(getattr(closure, f"phi_{kind}"), zeta=np.sign(zeta) * np.exp(log_size))

        psi = gauss(lambda x, neutral=neutral: neutral - phi(x), size - 30, size)
        found = in_batch(getattr(closure, f"psi_{kind}"), zeta=zeta[:, 0])
        np.testing.assert_allclose(found, psi, rtol=3e-6, atol=1e-14)
        layer = in_batch(getattr(closure, f"layer_{kind}"), zeta=zeta[:, 0], ratio=ratio)
        np.testing.assert_allclose(layer, gauss(phi, size + np.log(ratio), size), rtol=3e-6)
        assert in_batch(getattr(closure, f"phi_{kind}"), zeta=np.zeros(1)) == pytest.approx(neutral)


def test_every_ok_point_rebuilds_its_inputs(closure, dtype):
    given = sweep(dtype)
    solution, x = solve(closure, **given), {k: v.astype(float) for k, v in given.items()}
    unfinished = solution.status == Status.NOT_CONVERGED
    if unfinished.any():  # only a root too large for float32
        assert dtype == np.float32 and (solve(closure, **x).zeta[unfinished] > 1e18).all()
    assert np.array_equal(solution.status == Status.INVALID, x["z0h"] >= x["z_theta"])
    ok = solution.status == Status.OK
    assert ok.mean() > 0.6
    x = {key: value[ok] for key, value in x.items()}
    ustar, theta_star, zeta = (
        value[ok].astype(float) for value in (solution.ustar, solution.theta_star, solution.zeta)
    )
    momentum, heat = integrals(closure, zeta, x)
    close = functools.partial(np.testing.assert_allclose, rtol=TOLERANCE[dtype])
    close(ustar * momentum / closure.kappa, x["wind"])
    # As z0h nears z_theta, F_h vanishes and its own rounding error takes over.
    rounding = 8 * np.finfo(dtype).eps * (1 / heat + 1 / np.log(x["z_theta"] / x["z0h"]))
    step = x["theta"] - x["theta_surface"]
    error = np.abs(theta_star * heat / closure.kappa - step)
    assert (error <= (TOLERANCE[dtype] + rounding) * np.abs(step)).all()
    close(zeta * x["theta"] * ustar**2, closure.kappa * 9.81 * x["z"] * theta_star)


def test_no_root_is_missed_or_passed_over(closure):
    x = {key: value[:1000, None] for key, value in sweep(np.float64).items()}
    solution, ri = solve(closure, **x), bulk_richardson(x)
    solved = solution.status == Status.OK
    furthest = np.where(solved, 0.999 * solution.zeta, np.sign(ri) * 1e6)
    nearer = furthest * np.where(solved, np.geomspace(1e-4, 1, 100), np.geomspace(1e-8, 1, 100))
    momentum, heat = integrals(closure, nearer, x)
    reached = np.abs(nearer * heat / momentum**2) > np.abs(ri)
    assert not (reached & (solution.status != Status.INVALID)).any()
    laminar = solution.status == Status.DECOUPLED
    assert (ri[laminar] > 0).all() and (solution.ustar[laminar] == 0).all()


def test_gradients_agree_with_finite_differences(closure):
    x = {
        "wind": np.array([5.0, 5.0, 1.0, 3.0, 5.0, np.nan, 0.4]),
        "theta": np.full(7, 290.0),
        "theta_surface": np.array([288.0, 292.0, 290.4, 288.5, 290.0, 288.0, 270.0]),
        "z": np.full(7, 10.0),
        "z_theta": np.array([10.0, 2.0, 10.0, 12.0, 10.0, 10.0, 10.0]),
        "z0m": np.full(7, 0.1),
        "z0h": np.array([0.1, 0.01, 0.02, 0.05, 0.1, 0.1, 0.1]),
    }

    def score(s, xp):
        total = s.ustar + 3 * s.wtheta + 0.1 * xp.arctan(s.zeta) + xp.arctan(s.inv_obukhov_length)
        return xp.where(s.status == Status.OK, total, 0.0)

    def total(closure, x):
        s = jaxsl.solve_bulk(closure, **x)
        return score(jax.tree.map(lambda leaf: jnp.where(s.status == 0, leaf, 0), s), jnp).sum()

    quickly = {"xla_backend_optimization_level": 0}
    by_constant, by_input = jax.jit(jax.grad(total, (0, 1)), compiler_options=quickly)(closure, x)
    base = score(solve(closure, **x), np)

    def slope(once, twice, step):
        """One-sided and of second order: at neutral the stable side's slope is the right one."""
        return (4 * score(once, np) - 3 * base - score(twice, np)) / (2 * step)

    steps = np.diag([1e-5, 1e-5, -1e-5, 1e-4, 1e-4, 1e-6, 1e-6])[:, :, None]
    moved = [{key: x[key] + n * steps[i] for i, key in enumerate(INPUTS)} for n in (1, 2)]
    expected = slope(*(solve(closure, **inputs) for inputs in moved), steps.sum(axis=0))
    np.testing.assert_allclose([by_input[key] for key in INPUTS], expected, 1e-5, 1e-7)
    for key, value in closure.constants.items():
        changed = [closure.replace(**{key: value * (1 + n * 1e-4)}) for n in (1, 2)]
        expected = slope(*(solve(each, **x) for each in changed), 1e-4 * value).sum()
        assert by_constant.constants[key] == pytest.approx(expected, 1e-5, 1e-7), key


def test_zeta_inverts_the_richardson_number(closure):
    zeta = np.array([-1.0, -0.1, -1e-9, 0.0, 1e-9, 0.1, 0.8])
    phi_m, phi_h = (in_batch(phi, zeta=zeta) for phi in (closure.phi_m, closure.phi_h))
    np.testing.assert_allclose(closure.zeta(zeta * phi_h / phi_m**2), zeta, rtol=1e-8)

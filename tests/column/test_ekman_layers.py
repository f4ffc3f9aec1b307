"""The column and the steady layer against Ekman's spiral and other independent solutions."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_bvp
from scipy.optimize import brentq
from scipy.special import kv

import jaxsl
from jaxsl import Status, column

pytestmark = pytest.mark.usefixtures("compile_quickly")

DYER = jaxsl.closure("dyer1974")
HEIGHTS = np.array([0.05, 1.0, 10.0, 100.0, 300.0, 1000.0])


def test_constant_k_gives_the_spiral_at_second_order_in_both_hemispheres():
    geostrophic, viscosity, coriolis = 10 - 3j, 5.0, np.array([1e-4, -1e-4])
    period, errors = 2 * np.pi / 1e-4, []
    for levels in (32, 64):
        case = column.Case(
            faces=column.stretched_grid(top=4000, levels=levels, stretch=8),
            initial=column.State(u=10, v=-3, theta=290),
            surface=column.NoSlip(),
            coriolis=coriolis,
            ug=10,
            vg=-3,
            duration=30 * period,
        )
        # A mean over one inertial period leaves out what remains of the start.
        mixing = column.FixedDiffusivity(viscosity)
        run = column.simulate(DYER, case, mixing, step=period / 50, interval=period).check()
        rate = np.sqrt(1j * coriolis[:, None] / viscosity)
        spiral = geostrophic * (1 - np.exp(-rate * np.asarray(run.z)))
        errors.append(np.abs(np.asarray(run.u) + 1j * np.asarray(run.v) - spiral[:, None])[:, -1])
    coarse, fine = (error.max(axis=1) for error in errors)
    np.testing.assert_allclose(np.log2(coarse / fine), 2, atol=0.1)
    assert fine.max() < 1e-3 * abs(geostrophic)
    stress = viscosity * abs(geostrophic * rate[0, 0])
    np.testing.assert_allclose(np.asarray(run.ustar)[:, -1], stress**0.5, rtol=1e-3)


@pytest.fixture(scope="module")
def sites():
    """Neutral in each hemisphere, stable, unstable, on the equator, and with a gap."""
    return {
        "z": HEIGHTS,
        "ug": np.array([8, 8, 8, 8, 8, np.nan]),
        "vg": 6.0,
        "coriolis": np.array([1e-4, -1e-4, 1e-4, 1e-4, 0, 1e-4]),
        "z0m": 0.1,
        "inv_obukhov_length": np.array([0, 0, 0.01, -0.002, 0, 0]),
    }


@pytest.fixture
def layer(sites):
    return column.steady_ekman(jaxsl.closure("obukhov1946", ri_cr=0.1), **sites)


def wind_of(layer, index):
    return (np.asarray(layer.u) + 1j * np.asarray(layer.v))[index, 1:]


@pytest.mark.parametrize(("index", "coriolis"), [(0, 1e-4), (1, -1e-4)])
def test_the_neutral_layer_is_a_bessel_function(layer, index, coriolis):
    def argument(z, ustar):
        return 2 * np.sqrt(1j * coriolis * z / (0.4 * ustar))

    def stress(ustar):
        x = argument(0.1, ustar)
        return 10 * 0.4 * ustar * x / 2 * kv(1, x) / kv(0, x)

    ustar = brentq(lambda ustar: abs(stress(ustar)) - ustar**2, 0.1, 1)
    wind = (8 + 6j) * (1 - kv(0, argument(HEIGHTS[1:], ustar)) / kv(0, argument(0.1, ustar)))
    np.testing.assert_allclose(wind_of(layer, index), wind, rtol=1e-3)
    assert float(layer.ustar[index]) == pytest.approx(ustar, rel=1e-3)
    assert float(layer.angle[index]) == pytest.approx(np.angle(stress(ustar), deg=True), rel=1e-3)


@pytest.mark.parametrize(("index", "inv_length", "top"), [(2, 0.01, 3e3), (3, -0.002, 1e6)])
def test_obukhovs_k_against_collocation(layer, index, inv_length, top):
    # His K = kappa ustar z (1 - Ri/Ri_cr)^(1/4) means phi^4 - (zeta/Ri_cr) phi^3 = 1.
    def phi(z):
        x = z * inv_length / 0.1
        return brentq(lambda p: p**4 - x * p**3 - 1, 1e-6, 2 + abs(x))

    logs = np.linspace(np.log(0.1), np.log(top), 2000)
    shear, ustar = np.log([phi(z) for z in np.exp(logs)]), float(layer.ustar[index])

    def slopes(x, y):
        wind, stress = y
        turning = 1e-4j * np.exp(x) * (wind - (8 + 6j))
        return np.array([stress * np.exp(np.interp(x, logs, shear)) / (0.4 * ustar), turning])

    def ends(ground, aloft):
        return np.array([ground[0], aloft[0] - (8 + 6j)])

    found = solve_bvp(
        slopes, ends, logs[::10], np.zeros((2, 200), complex), tol=1e-4, max_nodes=5000
    )
    assert found.success
    np.testing.assert_allclose(wind_of(layer, index), found.sol(np.log(HEIGHTS[1:]))[0], rtol=1e-3)
    assert abs(found.y[1, 0]) ** 0.5 == pytest.approx(ustar, rel=1e-3)


@pytest.mark.float64
def test_the_steady_layers_gradient_is_spared_by_bad_columns(sites):
    @jax.jit
    @jax.value_and_grad
    def cross_wind(ri_cr):
        return (
            column.steady_ekman(jaxsl.closure("obukhov1946", ri_cr=ri_cr), **sites).v[:4, 3].sum()
        )

    difference = cross_wind(0.1 + 1e-6)[0] - cross_wind(0.1 - 1e-6)[0]
    assert float(cross_wind(0.1)[1]) == pytest.approx(float(difference) / 2e-6, rel=1e-6)


def test_the_steady_layer_is_nan_where_it_has_no_meaning(layer):
    assert layer.status.tolist() == [Status.OK] * 4 + [Status.INVALID, Status.MISSING]
    expected = (np.arange(6)[:, None] >= 4) | (HEIGHTS < 0.1)
    np.testing.assert_array_equal(np.isnan(layer.u), expected)

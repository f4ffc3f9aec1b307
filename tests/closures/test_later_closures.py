"""The closures after 1988 against published values and against quadrature of their own phi."""

import json

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxsl

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly")]

# psi_m and psi_h at |zeta| = 0.1, 1, 10 and both phi at 1, by 30-digit quadrature.
TABLE = [
    (
        "brutsaert1999",
        -1,
        [0.2276397, 1.011009, 1.778399],
        [0.4925361, 1.685119, 3.576144],
        [0.556391, 0.2909774],
    ),
    (
        "wilson2001",
        -1,
        [0.4613998, 1.357772, 2.871314],
        [0.8371844, 2.06688, 3.816634],
        [0.4662524, 0.3352008],
    ),
    (
        "hogstrom1996",
        -1,
        [0.3219416, 1.205143, 2.67389],
        [0.4007993, 1.561615, 3.375089],
        [0.4728708, 0.2676322],
    ),
    ("hogstrom1996", 1, [-0.53, -5.3, -53], [-0.8, -8, -80], [6.3, 8.95]),
]
SIDES = {
    "holtslag": (jaxsl.sides.HoltslagDeBruin(), 1),
    "beljaars": (jaxsl.sides.BeljaarsHoltslag(), 1),
    "cheng": (jaxsl.sides.ChengBrutsaert(), 1),
    "grachev": (jaxsl.sides.Grachev(), 1),
    "gryanik": (jaxsl.sides.Gryanik(), 1),
    "fairall": (jaxsl.sides.Fairall(), -1),
    "brutsaert": (jaxsl.sides.Brutsaert(), -1),
    "wilson": (jaxsl.sides.Wilson(), -1),
    "capped": (jaxsl.sides.Capped(jaxsl.sides.LogLinear(), 1.0), 1),
    "floored": (jaxsl.sides.Capped(jaxsl.sides.Dyer(), -1.0), -1),
}
SIZES = np.array([1e-8, 1e-3, 0.1, 3.0, 40.0, 1e4, 1e18])


@jax.jit
def functions(side, zeta):
    ratio = np.asarray(0.01, zeta.dtype)
    return {
        "phi": (side.phi(zeta), side.phi_h(zeta)),
        "psi": (side.psi(zeta), side.psi_h(zeta)),
        "layer": (side.layer(zeta, ratio), side.layer_h(zeta, ratio)),
    }


def integrated_layers(side, zeta):
    """Both layer integrals by the trapezoid rule in ln(zeta), which tolerates kinks."""
    nodes = np.linspace(np.log(0.01), 0, 20001)
    phis = jax.jit(lambda side, x: (side.phi(x), side.phi_h(x)))(
        side, np.outer(zeta, np.exp(nodes))
    )
    return np.trapezoid(phis, nodes)


@pytest.mark.parametrize(("name", "sign", "psi_m", "psi_h", "phi"), TABLE)
def test_tabulated_values(name, sign, psi_m, psi_h, phi):
    closure, zeta = jaxsl.closure(name), sign * np.array([0.1, 1.0, 10.0])
    np.testing.assert_allclose(closure.psi_m(zeta), psi_m, 1e-6)
    np.testing.assert_allclose(closure.psi_h(zeta), psi_h, 1e-6)
    np.testing.assert_allclose([closure.phi_m(zeta)[1], closure.phi_h(zeta)[1]], phi, 1e-6)


@pytest.mark.parametrize(("side", "sign"), SIDES.values(), ids=SIDES)
def test_layers_are_integrals_of_phi_in_both_precisions(side, sign):
    double = functions(side, sign * SIZES)
    np.testing.assert_allclose(double["layer"], integrated_layers(side, sign * SIZES), 1e-7)
    low = functions(side, 0.01 * sign * SIZES)
    from_psi = np.log(100) - np.array(double["psi"]) + np.array(low["psi"])
    np.testing.assert_allclose(double["layer"], from_psi, 1e-8)
    single = functions(jax.tree.map(np.float32, side), np.float32(sign * SIZES))
    for name, values in single.items():
        assert values[0].dtype == values[1].dtype == np.float32
        np.testing.assert_allclose(values, double[name], 2e-5, err_msg=name)
    extremes = functions(side, sign * np.array([0.0, *[1e60] * 6]))
    assert np.isfinite(list(extremes.values())).all()


@pytest.mark.parametrize(("b_m", "c_h"), [(1.0, 2.0), (1.000005, 1.9), (3.0, 0.1), (0.05, 12.0)])
def test_grachev_where_the_published_psi_is_singular(b_m, c_h):
    def expected(b_m, c_h):
        momentum = quad(lambda x: 5 * (1 + x) ** (1 / 3) / (1 + b_m * x), 0, 30, epsrel=1e-13)
        heat = quad(lambda x: 5 * (1 + x) / (1 + c_h * x + x * x), 0, 30, epsrel=1e-13)
        return -momentum[0] - heat[0]

    value, slopes = _grachev_psi(b_m, c_h)
    np.testing.assert_allclose(value, expected(b_m, c_h), 1e-10)
    by_b = (expected(b_m + 1e-6, c_h) - expected(b_m - 1e-6, c_h)) / 2e-6
    by_c = (expected(b_m, c_h + 1e-6) - expected(b_m, c_h - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes, [by_b, by_c], 1e-6)


@jax.jit
def _grachev_psi(b_m, c_h):
    def total(b_m, c_h):
        closure = jaxsl.closure("grachev2007", b_m=b_m, c_h=c_h)
        return closure.psi_m(30.0) + closure.psi_h(30.0)

    return jax.value_and_grad(total, (0, 1))(b_m, c_h)


def test_a_cap_gives_webbs_form_and_keeps_the_air_coupled():
    webb = jaxsl.closure("dyer1974", beta_m=5.2, beta_h=5.2, zeta_cap=1.0)
    np.testing.assert_allclose(webb.psi_m(np.array([0.1, 1, 10])), [-0.52, -5.2, -17.17344], 1e-6)
    assert webb.ri_cr == np.inf
    s = jaxsl.solve_bulk(webb, wind=1.0, theta=290.0, theta_surface=285.0, z=10.0, z0m=0.1)
    assert s.status == jaxsl.Status.OK
    layer = 5.2 * (1 + np.log(s.zeta) - s.zeta / 100) + np.log(100)
    np.testing.assert_allclose(s.ustar, 0.4 / layer, 1e-8)


def test_the_closures_command_lists_every_preset(run_cli):
    status, output, _ = run_cli("closures", "--json")
    listed = {entry["name"]: entry for entry in json.loads(output)["closures"]}
    assert status == 0
    assert list(listed) == jaxsl.closure_names()
    assert listed["hogstrom1996"]["ri_cr"] == pytest.approx(0.2848, abs=1e-4)
    assert listed["grachev2007"]["ri_cr"] is None
    assert listed["businger1971"]["constants"]["kappa"] == 0.35
    assert listed["businger1971"]["zeta_range"] == [-2, 1]
    status, output, _ = run_cli("closures")
    assert status == 0
    assert all(name in output for name in listed)

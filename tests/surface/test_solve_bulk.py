"""How solve_bulk and the profiles take their arguments, and behave under JAX's transformations."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl import Status

DYER = jaxsl.closure("dyer1974")
STABLE = {"wind": 5, "theta": 290, "theta_surface": 288, "z": 10, "z0m": 0.1}
USTAR = 0.3761175912  # of STABLE, from the reference table


def solve(closure=DYER, **changes):
    return jaxsl.solve_bulk(closure, **STABLE | changes)


def test_arguments_broadcast_like_numpy():
    assert solve().ustar.shape == () and solve().ustar == pytest.approx(USTAR)
    table = solve(wind=np.array([[5], [7]]), theta_surface=[288, 290, 292])
    assert {leaf.shape for leaf in jax.tree.leaves(table)} == {(2, 3)}
    assert table.ustar[0, 0] == pytest.approx(USTAR)
    assert solve(wind=np.empty((0, 3))).wtheta.shape == (0, 3)
    with pytest.raises(TypeError, match="real numbers"):
        solve(wind="5")


def test_displacement_lowers_both_heights():
    assert solve(z=17, z_theta=17, d=7).ustar == pytest.approx(USTAR)


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"wind": 1, "theta_surface": 285}, Status.DECOUPLED),
        ({"wind": 0}, Status.DECOUPLED),
        ({"wind": 0, "theta_surface": 295}, Status.NO_SOLUTION),
        ({"wind": 0, "theta_surface": 290}, Status.OK),
        ({"wind": np.nan}, Status.MISSING),
        ({"z0m": np.nan}, Status.MISSING),
        ({"wind": -1}, Status.INVALID),
        ({"wind": np.inf}, Status.INVALID),
        ({"theta": 17, "theta_surface": 15}, Status.INVALID),
        ({"z": 0.1}, Status.INVALID),
        ({"z0m": 0}, Status.INVALID),
    ],
)
def test_a_bad_point_gets_its_status_and_spoils_nothing(changes, status):
    inputs = {key: np.array([x, changes.get(key, x)], float) for key, x in STABLE.items()}
    solution = jaxsl.solve_bulk(DYER, **inputs)
    assert list(solution.status) == [Status.OK, status]
    assert solution.ustar[0] == pytest.approx(USTAR)
    if status in (Status.OK, Status.DECOUPLED):
        assert solution.ustar[1] == solution.wtheta[1] == 0
        assert solution.zeta[1] == (np.inf if status == Status.DECOUPLED else 0)
        assert solution.check() is solution
    else:
        assert np.isnan([solution.ustar[1], solution.wtheta[1], solution.zeta[1]]).all()
        with pytest.raises(ValueError, match=f"1 of 2 points are {status.name}"):
            solution.check()
    twice = {key: value[[0, 0]] for key, value in inputs.items()}
    beside_bad, beside_good = gradient_of_first(DYER, inputs), gradient_of_first(DYER, twice)
    np.testing.assert_allclose(*(np.hstack(jax.tree.leaves(g)) for g in (beside_bad, beside_good)))


@jax.jit
def gradient_of_first(closure, inputs):
    return jax.grad(lambda c, x: jaxsl.solve_bulk(c, **x).wtheta[0], (0, 1))(closure, inputs)


def test_masked_values_are_missing():
    solution = solve(wind=np.ma.array([5.0, 5.0], mask=[False, True]))
    assert list(solution.status) == [Status.OK, Status.MISSING]


def test_slopes_at_exactly_neutral(dtype):
    assert jax.grad(DYER.psi_m)(dtype(0)) == -5
    slope = jax.jit(jax.vmap(jax.grad(lambda surface: solve(theta_surface=surface).wtheta)))
    found = slope(np.array([290 - 1e-4, 290, 290 + 1e-4], dtype))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, 0.4**2 * 5 / np.log(100) ** 2, 1e-4)


@pytest.mark.float64
def test_hessian_against_the_closed_form():
    def solved(x):
        return solve(DYER.replace(beta_m=x[1], beta_h=x[1]), wind=x[0]).ustar

    def exact(x):
        ri = 9.81 * 10 * 2 / (290 * x[0] ** 2)
        return 0.4 * x[0] / jnp.log(100) * (1 - 0.99 * x[1] * ri)

    x = jnp.array([5.0, 4.5])
    np.testing.assert_allclose(jax.jit(jax.hessian(solved))(x), jax.hessian(exact)(x), atol=1e-12)


def test_long_arrays_have_the_gradients_of_short_ones():
    inputs = {key: np.array([x, x], float) for key, x in STABLE.items()}
    long = {key: np.resize(value, 40_009) for key, value in inputs.items()}
    (short_c, short_x), (long_c, long_x) = (gradient_of_first(DYER, x) for x in (inputs, long))
    np.testing.assert_allclose(jax.tree.leaves(long_c), jax.tree.leaves(short_c))
    for key in inputs:
        np.testing.assert_allclose(long_x[key], np.pad(short_x[key], (0, 40_007)))


def test_new_values_do_not_recompile():
    traces = []

    class Counted(jaxsl.sides.LogLinear):
        def linear_slopes(self):
            traces.append(1)
            return super().linear_slopes()

    closure = jaxsl.Closure(DYER.unstable, Counted())
    assert solve(closure).ustar == pytest.approx(USTAR)
    first = len(traces)
    assert solve(closure.replace(beta_m=4, kappa=np.float64(0.41)), wind=6.5).status == Status.OK
    assert len(traces) == first > 0


def test_profiles_follow_the_log_linear_law(dtype):
    z = np.array([0.05, 2, 10], dtype) + 1
    common = {"z": z, "inv_obukhov_length": 0.02, "d": 1}
    shape = [np.nan, *(np.log(h / 0.1) + 5 * 0.02 * (h - 0.1) for h in (2, 10))]
    profiles = [
        jaxsl.wind_profile(DYER, ustar=0.4, z0m=0.1, **common),
        jaxsl.temperature_profile(DYER, theta_star=0.4, theta_surface=280, z0h=0.1, **common) - 280,
        jaxsl.scalar_profile(DYER, scalar_star=0.4, scalar_surface=0, z0s=0.1, **common),
    ]
    for profile in profiles:
        assert profile.dtype == dtype
        np.testing.assert_allclose(profile, shape, 1e-5)


def test_critical_values_and_diffusivities():
    expected = {
        "obukhov1946": 1 / 11,
        "holzman1943": 1 / 7.1,
        "yamamoto1952": 1 / 5.7,
        "monin1962": 1 / 0.6,
        "hansen1977": 1.0,
        "businger1971": 1 / 4.7,
        "hogstrom1988": 7.8 / 36,
        "sverdrup1936": np.inf,
        "pasquill1949": np.inf,
    }
    assert {name: float(jaxsl.closure(name).ri_cr) for name in expected} == pytest.approx(expected)
    np.testing.assert_allclose(DYER.zeta([0.1, 0.2, 0.3]), [0.2, np.inf, np.inf])
    scales = {"z": 10, "ustar": 0.3, "inv_obukhov_length": -0.05}
    assert DYER.eddy_viscosity(**scales) == pytest.approx(1.2 * 9**0.25)
    assert DYER.eddy_diffusivity(**scales) == pytest.approx(1.2 * 3)


@pytest.mark.float64
def test_a_side_stated_in_ri_matches_its_closed_form():
    class Own(jaxsl.RichardsonSide):
        sigma: float

        def phi_of_ri(self, ri):
            return (1 - self.sigma * ri) ** -0.5

    zeta = np.array([-2.0, -0.01, 0.0, 0.3, 5.0])
    found = jaxsl.Closure(Own(7.1)).phi_m(zeta)
    np.testing.assert_allclose(found, np.exp(np.arcsinh(7.1 * zeta / 2)), 1e-10)


@pytest.mark.parametrize(
    ("name", "constants", "message"),
    [("dyer", {}, "did you mean dyer1974"), ("dyer1974", {"beta": 4}, "its constants are gamma_m")],
)
def test_unknown_names_are_explained(name, constants, message):
    with pytest.raises(jaxsl.InputError, match=message):
        jaxsl.closure(name, **constants)


def test_importing_is_light_and_changes_no_setting():
    program = """
import sys, jaxsl.cli
assert not {"jax", "pandas", "matplotlib"} & sys.modules.keys()
import jax, jaxsl
assert jaxsl.closure("dyer1974").psi_m(-1).dtype == "float32" and jaxsl.fit and jaxsl.solve_bulk
assert not {"pandas", "matplotlib"} & sys.modules.keys() and not jax.config.jax_enable_x64
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0

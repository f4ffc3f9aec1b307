"""What a host model asks of the solvers: a few steps, tiles, its own inputs and learned parts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from surface.textbook import dyer_layer, statuses, viscosity

import jaxsl
from bench.scan import psi
from bench.workload import ocean, workload
from jaxsl import Status, roughness

pytestmark = pytest.mark.usefixtures("compile_quickly")

NEUTRAL = {"theta": 290.0, "theta_surface": 290.0, "z": 10.0}
BREEZE = {"temperature": 289.0, "relative_humidity": 0.8, "sea_temperature": 290.0}


def dry_inputs(dtype):
    x = jax.tree.map(dtype, workload(300))
    air = {"theta": x["theta"], "z": 10.0}
    wtheta = dtype(1e-3) * x["wind"] * np.maximum(x["theta_surface"] - x["theta"], -0.01)
    return {
        jaxsl.solve_bulk: ("wind", x | air),
        jaxsl.solve_prescribed_flux: (
            "wind",
            air | {"wind": x["wind"], "wtheta": wtheta, "z0m": 0.01},
        ),
        jaxsl.solve_prescribed_ustar: (
            "ustar",
            air | {"ustar": x["wind"] / 20, "theta_surface": x["theta_surface"], "z0h": 0.01},
        ),
    }


def assert_steps_converge(solve, inputs, name, rtol):
    """One step from a near answer nearly gives the next, and further ones give all its digits."""
    changed = inputs | {name: inputs[name] * inputs[name].dtype.type(1.02)}
    last, exact = solve(**inputs), solve(**changed)
    s = solve(**changed, guess=last, steps=1)
    error = np.abs(s.ustar / exact.ustar - 1) + np.abs(s.wtheta - exact.wtheta)
    assert np.percentile(error, 99) < 5e-3 and error[s.status == Status.OK].max() < 5e-3
    for _ in range(4):
        s = solve(**changed, guess=s, steps=1)
    is_close = np.isclose(s.zeta, exact.zeta, rtol, rtol)
    assert is_close.mean() > 0.99 and (s.status[is_close] == Status.OK).all()

    far = solve(**inputs | {name: 5 * inputs[name]})
    s = solve(**inputs, guess=far, steps=1)
    assert (s.status == Status.NOT_CONVERGED).any() and np.isfinite(s.ustar + s.wtheta).all()
    missing = solve(**inputs | {name: np.nan * inputs[name]})
    return solve(**inputs, guess=missing, steps=1)


@pytest.mark.parametrize("index", range(3), ids=["bulk", "flux", "ustar"])
def test_steps_of_the_dry_solvers(index):
    solver, (name, inputs) = list(dry_inputs(np.float32).items())[index]

    def solve(**given):
        return jax.device_get(solver("beljaars_holtslag1991", **given))

    restarted = assert_steps_converge(solve, inputs, name, 1e-4)
    np.testing.assert_allclose(restarted.zeta, solve(**inputs, steps=1).zeta, 1e-5)


@pytest.mark.long
def test_steps_of_coare(dtype):
    def solve(**given):
        return jax.device_get(jaxsl.coare35(**given))

    inputs = jax.tree.map(dtype, ocean(500))
    restarted = assert_steps_converge(solve, inputs, "wind", 1e-9 if dtype == np.float64 else 1e-4)
    if dtype == np.float32:
        np.testing.assert_allclose(restarted.stress, solve(**inputs, steps=1).stress, 1e-5)


def test_many_steps_stay_finite_where_there_is_no_root_and_a_guess_alone_changes_nothing():
    air = NEUTRAL | {"wind": np.float32([1, 8]), "theta": 300.0, "z0m": 0.1}
    for solver, more in (
        (jaxsl.solve_bulk, {}),
        (jaxsl.solve_fluxes, {"z0q": 0.1, "q": 0, "q_surface": 0}),
    ):
        s = solver("holtslag_debruin1988", **air | {"wind": np.float32([0.3, 8])}, **more, steps=99)
        assert statuses(s) == ["NOT_CONVERGED", "OK"] and np.isfinite(s.wtheta).all()
        assert abs(s.wtheta[0]) < 1e-6
    cold, warm = (jaxsl.solve_bulk("dyer1974", **air, guess=guess) for guess in (None, s))
    np.testing.assert_array_equal(cold.zeta, warm.zeta)
    for wrong, error in (
        ({"steps": 0}, ValueError),
        ({"steps": 2.0}, TypeError),
        ({"guess": 1.0}, TypeError),
    ):
        with pytest.raises(error, match=next(iter(wrong))):
            jaxsl.solve_bulk("dyer1974", **air, **wrong)


def test_the_gradient_after_steps_is_implicit_and_absent_tiles_have_none():
    """Neutral air has ustar = kappa U/ln(z/z0m), with z0m = charnock ustar^2/g over the sea."""
    wind, land = np.float32([8, 8, np.nan, -5]), np.float32([0.1, np.nan, np.nan, 0.1])

    @jax.jit
    def total(wind, land, charnock):
        z0m = roughness.choose(np.array([1, 0, 1, 1]), land, roughness.Charnock(charnock, 0.0))
        s = jaxsl.solve_fluxes("dyer1974", wind=wind, z0m=z0m, **NEUTRAL, where=wind > 0, steps=3)
        return s.ustar.sum(), s

    slopes, s = jax.grad(total, (0, 1, 2), has_aux=True)(wind, land, np.float32(0.011))
    sea = brentq(lambda u: u * np.log(98.1 / (0.011 * u * u)) - 3.2, 0.1, 1)
    log = np.log(100)
    np.testing.assert_allclose(s.ustar, [3.2 / log, sea, 0, 0], 1e-5)
    np.testing.assert_allclose(slopes[0], [0.4 / log, 0.4 / (3.2 / sea - 2), 0, 0], 1e-4)
    np.testing.assert_allclose(slopes[1], [32 / log**2, 0, 0, 0], 1e-4)
    np.testing.assert_allclose(slopes[2], sea / 0.011 / (3.2 / sea - 2), 1e-4)
    for leaf in jax.tree.leaves((s.check(), s.at_height("dyer1974", z=2.0))):
        assert not np.asarray(leaf)[2:].any()
    with pytest.raises(TypeError, match="not Charnock and Andreas"):
        roughness.choose(True, roughness.Charnock(), roughness.Andreas())


def test_where_on_the_other_solvers():
    wind, air = np.float32([5, np.nan]), {"theta": 290.0, "z": 10.0, "z0m": 0.1}
    levels = {"theta_low": 290.0, "theta_high": 290.0, "z_low": 0.1, "z_high": 10.0}
    mask = {"where": np.array([True, False])}
    for s in (
        jaxsl.solve_louis(wind=wind, theta_surface=290.0, **air, **mask),
        jaxsl.solve_prescribed_length("dyer1974", wind=wind, inv_obukhov_length=0.0, **air, **mask),
        jaxsl.solve_two_levels("dyer1974", wind_low=0.0, wind_high=wind, **levels, **mask, steps=1),
    ):
        np.testing.assert_allclose(s.check().ustar, [2 / np.log(100), 0], 1e-6)


class Learned(roughness.MomentumRoughness):
    """It has a network, a vector of weights as long as the points, and a value at each point."""

    net: eqx.nn.MLP
    weights: jax.Array
    cover: jax.Array
    slope: float = -0.5
    count: int = 3

    def length(self, ustar, viscosity, steadiness, gravity):
        powers = jnp.stack([ustar**n for n in range(self.count)])
        return self.cover * jnp.exp(self.net(ustar[None])[0] + self.weights @ powers + self.slope)


@pytest.mark.long
def test_an_own_roughness_holds_weights_and_closes_over_traced_values(dtype):
    net = jax.tree.map(
        lambda x: x.astype(dtype) if eqx.is_array(x) else x,
        eqx.nn.MLP(1, 1, 4, 1, key=jax.random.key(0)),
    )
    weights, cover = dtype([0.2, -1.0, 0.3]), dtype([0.01, 0.05, np.nan])

    def total(parts):
        model, share = parts

        class Heat(roughness.ScalarRoughness):
            def lengths(self, z0m, reynolds):
                return (share * z0m,) * 2

        s = jaxsl.solve_fluxes("dyer1974", wind=dtype([8, 8, 8]), z0m=model, z0h=Heat(), **NEUTRAL)
        return s.ustar[0] + s.z0h[1] / s.z0m[1], s

    model = Learned(net, jnp.asarray(weights), jnp.asarray(cover))
    slopes, s = eqx.filter_jit(eqx.filter_grad(total, has_aux=True))(
        (model, jnp.asarray(0.1, dtype))
    )
    (w1, b1), (w2, b2) = ((np.float64(x.weight), np.float64(x.bias)) for x in net.layers)

    def ustar(cover, shift=0.0):
        def log_z0(u):
            learned = (w2 @ np.maximum(w1[:, 0] * u + b1, 0) + b2)[0]
            return np.log(cover) + learned + np.polyval(weights[::-1], u) - 0.5 + shift

        return brentq(lambda u: u * (np.log(10) - log_z0(u)) - 3.2, 0.1, 1.5, xtol=1e-14)

    assert statuses(s) == ["OK", "OK", "MISSING"]
    np.testing.assert_allclose(s.ustar[:2], [ustar(0.01), ustar(0.05)], 1e-5)
    expected = (ustar(0.01, 1e-5) - ustar(0.01, -1e-5)) / 2e-5
    found = slopes[0].net.layers[-1].bias[0], slopes[0].weights[0], 0.01 * slopes[0].cover[0]
    np.testing.assert_allclose([*found, slopes[1]], [expected] * 3 + [1], 1e-3)


def test_a_roughness_that_closes_over_its_points_is_refused():
    class Field(roughness.MomentumRoughness):
        def length(self, ustar, viscosity, steadiness, gravity):
            return np.array([0.1, 0.2]) * ustar

    with pytest.raises(jaxsl.InputError, match="one length for one point"):
        jaxsl.solve_fluxes("dyer1974", wind=np.ones(2), z0m=Field(), **NEUTRAL)


@pytest.mark.parametrize(
    ("name", "closure"),
    [("coare36", "coare35"), ("ncar", "dyer1974"), ("ecmwf", "beljaars_holtslag1991")],
)
@pytest.mark.long
def test_a_sea_profile_returns_to_its_inputs_and_any_form_of_them_gives_the_same(name, closure):
    scheme, more = getattr(jaxsl, name), {"cool_skin": False}
    wind, air = np.float32([0.6, 2, 2, 9]), np.float32([294, 297, 285, 289])
    s = scheme(wind=wind, **BREEZE | {"temperature": air}, **more).check()
    level = s.at_height(closure, z=10.0)
    np.testing.assert_allclose(level.wind, wind, 1e-4)
    np.testing.assert_allclose(level.temperature, air, atol=5e-3)
    np.testing.assert_allclose(level.relative_humidity, 0.8, 1e-3)

    given = {
        "u": 0.6 * level.neutral_wind + 0.3,
        "v": -0.8 * level.neutral_wind - 0.1,
        "q": level.q,
    }
    given |= {"u_surface": 0.3, "v_surface": -0.1, "temperature": air, "sea_temperature": 290.0}
    again = scheme(**given, neutral=True, **more).check()
    np.testing.assert_allclose(again.wind, wind, 2e-3)
    found = again.stress_u / 0.6, again.stress_v / -0.8, again.latent_heat_flux
    np.testing.assert_allclose(found, [s.stress, s.stress, s.latent_heat_flux], 2e-3)
    for wrong in ({"q": 0.01}, {"current": 0.1, "u_surface": 0.1}, {"u": 3.0}):
        with pytest.raises(TypeError, match=r"give (either|one)"):
            scheme(wind=wind, **BREEZE, **wrong)


def test_ecmwf_has_no_profile_above_five_obukhov_lengths():
    wind, air = (np.float32(x).ravel() for x in np.meshgrid([0, 0.3, 0.8, 1.5], [292, 295]))
    s = jaxsl.ecmwf(wind=wind, **BREEZE | {"temperature": air}, cool_skin=False).check(allow=())
    s = jax.tree.map(np.float64, s)
    assert (s.zeta > 5).all() and (abs(s.latent_heat_flux) < 5).all()
    z0m = 0.018 * s.ustar**2 / 9.8062 + 0.11 * viscosity(air) / np.maximum(s.ustar, 1e-3)
    layer = np.log(5 / s.inv_obukhov_length / z0m) - psi("beljaars_holtslag1991", 5.0, False)
    np.testing.assert_allclose(s.ustar * layer / 0.4, np.maximum(wind, 0.2), 1e-4)


def test_ordinary_model_states_give_no_nan():
    air = {"wind": np.float32([1, 5]), "theta": 290.0, "theta_surface": 280.0, "z": 10.0}
    s = jaxsl.solve_fluxes(
        "dyer1974", **air, z0m=0.1, q=np.float32([0.004, -1e-6]), q_surface=0.003
    )
    level = s.at_height("dyer1974", z=2.0)
    assert statuses(s) == ["DECOUPLED", "OK"] and np.isfinite(level).all()
    # The profile at a very large zeta is the limit that laminar air takes.
    share = dyer_layer(2, 0.1, 1e9) / dyer_layer(10, 0.1, 1e9)
    expected = share, 280 + 10 * share, 0.003 + 0.001 * share, 280 + 10 * share - 0.0195
    np.testing.assert_allclose([x[0] for x in (*level[:3], level.temperature)], expected, 1e-5)

    wet = jaxsl.coare36(
        wind=8, **BREEZE, cool_skin=False, rain=np.float32([1, np.nan, -1]), steps=3
    )
    assert statuses(wet) == ["OK", "OK", "INVALID"] and wet.stress[0] == wet.stress[1]
    assert list(np.isnan(wet.rain_heat_flux)) == [False, True, True]

    low = NEUTRAL | {"wind": 4.0, "z": np.float32([15.01, 18, 24]), "d": 14.0, "z0m": 1.0}
    assert list(jaxsl.solve_louis(**low).extrapolated) == [True, True, False]
    assert list(jaxsl.solve_bulk("dyer1974", **low).extrapolated) == [True, True, False]


def test_fluxes_made_by_hand_as_in_the_releases_give_their_profiles():
    air = {"wind": 5.0, "theta": 290.0, "theta_surface": 288.0, "q": 0.005, "q_surface": 0.006}
    solved = jaxsl.solve_fluxes("dyer1974", **air, z=10.0, z0m=0.1)
    later = ("pressure", "skin_thickness", "laminar_gradients", "scheme")
    own = jaxsl.Fluxes(**{name: x for name, x in vars(solved).items() if name not in later})
    level = own.at_height("dyer1974", z=10.0)
    np.testing.assert_allclose([level.wind, level.theta, level.q], [5, 290, 0.005], rtol=1e-4)
    assert np.isnan(level.relative_humidity)

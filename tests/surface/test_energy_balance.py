"""`solve_energy_balance` against NumPy's sums, a scan for its roots, and finite differences."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from surface.textbook import assert_jacobian, statuses

import jaxsl
from bench.balance import PIECES, any_weather, disagreements, imbalance
from bench.scan import balance_roots

pytestmark = pytest.mark.usefixtures("compile_quickly")

NIGHT = {"wind": 3.0, "theta": 280.0, "q": 0.003, "pressure": 1e5, "z": 10.0, "z0m": 0.05}
NIGHT |= {"shortwave": 0.0, "albedo": 0.2, "longwave": 260.0, "emissivity": 0.97, "ice": 0.0}
NIGHT |= {"ground_temperature": 280.0, "ground_conductance": 2.0, "surface_resistance": 500.0}
NIGHT |= {"max_temperature": np.inf}


def points(dtype, *changes):
    """One point for each change of `NIGHT`."""
    return {
        name: np.array([x.get(name, usual) for x in changes], dtype)
        for name, usual in NIGHT.items()
    }


def solve(inputs, **options):
    return jax.device_get(jaxsl.solve_energy_balance("dyer1974", **inputs, **PIECES, **options))


def test_any_weather_closes_its_balance_at_the_scans_nearest_root(dtype):
    inputs = jax.tree.map(dtype, any_weather(4000))
    s = solve(inputs)
    assert set(statuses(s)) == {"OK", "DECOUPLED"} and s.melt.dtype == dtype
    assert np.abs(imbalance(inputs, s)).max() < (1e-6 if dtype == np.float64 else 0.05)
    spent = s.sensible_heat_flux + s.latent_heat_flux + s.ground_heat_flux + s.melt + s.storage
    np.testing.assert_allclose(s.net_radiation, spent, atol=0.05)
    melting = s.melt > 0
    assert melting.sum() > 50 and (s.theta_surface[melting] == dtype(273.15)).all()
    assert (s.theta_surface <= inputs["max_temperature"]).all() and (s.melt >= 0).all()
    assert disagreements("dyer1974", inputs, s, [*range(25), *np.flatnonzero(melting)[:5]])[0] == []


def test_a_guess_keeps_the_surface_laminar_where_a_cold_start_does_not():
    """Just above the least wind that has a turbulent root, Dyer's closure also lets it decouple."""
    winds = np.linspace(2, 8, 121)
    inputs = points(np.float32, *({"wind": wind} for wind in winds))
    cold = solve(inputs)
    falling, rising = (
        solve(inputs, guess=solve(inputs | {"wind": 0 * inputs["wind"] + wind})) for wind in (9, 1)
    )
    np.testing.assert_allclose(falling.theta_surface, cold.theta_surface, atol=1e-3)
    lagging = np.flatnonzero((rising.status == 1) & (cold.status == 0))
    assert 3 < len(lagging) < 80 and rising.status[-1] == 0
    assert np.abs(imbalance(inputs, rising)).max() < 0.05
    # Laminar air lasts while the roots are a pair. A third is then the first on its way.
    for index, count in ((lagging[1], 2), (lagging[-2], 2), (lagging[-1] + 2, 3)):
        roots = [x for x in balance_roots("dyer1974", NIGHT | {"wind": winds[index]}) if x[0] < 1e5]
        assert len(roots) == count and cold.zeta[index] == pytest.approx(roots[0][0], 1e-3)
    assert rising.theta_surface[index] == pytest.approx(roots[-1][1], abs=0.01)
    missing = solve(inputs | {"wind": np.nan * inputs["wind"]})
    np.testing.assert_allclose(solve(inputs, guess=missing).theta_surface, cold.theta_surface, 1e-6)


def test_limits_of_the_ground_and_bad_inputs():
    day = {"shortwave": 600.0}
    cases = [
        ("OK", day | {"surface_resistance": np.inf}),
        ("OK", day | {"surface_resistance": 0}),
        ("OK", day | {"ground_conductance": 1e7, "ground_temperature": 283}),
        ("DECOUPLED", {"wind": 0}),
        ("NO_SOLUTION", {"wind": 0, "longwave": 0, "ground_conductance": 0}),
        ("MISSING", {"longwave": np.nan}),
        *(("INVALID", {name: -1}) for name in ("ground_conductance", "surface_resistance")),
        *(("INVALID", {name: 0}) for name in ("emissivity", "max_temperature")),
        *(("INVALID", {name: 20}) for name in ("albedo", "ground_temperature", "ice")),
        ("INVALID", {"shortwave": 9999}),
    ]
    s = solve(points(np.float32, *(case for _, case in cases)))
    assert statuses(s) == [status for status, _ in cases]
    assert abs(s.latent_heat_flux[0]) < 1e-6 and np.isnan(s.net_radiation[4:]).all()
    saturated = jaxsl.moist.specific_humidity(temperature=s.theta_surface[1], pressure=1e5)
    np.testing.assert_allclose(s.q_surface[1], saturated, 1e-5)
    np.testing.assert_allclose(s.theta_surface[2], 283, atol=1e-3)
    laminar = brentq(lambda t: 0.97 * (260 - 5.67e-8 * t**4) - 2 * (t - 280), 200, 300)
    np.testing.assert_allclose(s.theta_surface[3], laminar, atol=1e-3)
    with pytest.raises(TypeError, match="`time_step=` and `last_temperature=` together"):
        solve(NIGHT, heat_capacity=2e4)


@pytest.mark.long
def test_long_steps_of_a_heat_capacity_fall_steadily_to_the_steady_state(dtype):
    """An hour is several times the skin's own time scale, and dH/dTs is negative on the way."""
    inputs = points(dtype, *({"wind": wind} for wind in (1, 3, 3.5, 4, 8)))
    steady, skin = solve(inputs), inputs["theta"]
    for _ in range(30):
        s = solve(inputs, heat_capacity=5e3, time_step=3600.0, last_temperature=skin)
        np.testing.assert_allclose(
            imbalance(inputs, s), 5e3 * (s.theta_surface - skin) / 3600, atol=0.01
        )
        np.testing.assert_allclose(s.storage, imbalance(inputs, s), atol=0.01)
        assert (s.theta_surface <= skin + 1e-4).all()
        skin = s.theta_surface
    np.testing.assert_allclose(skin, steady.theta_surface, atol=0.02)


@pytest.mark.long
def test_gradients_by_day_by_night_in_laminar_air_and_while_melting():
    thaw = {"shortwave": 900, "ice": 1, "max_temperature": 273.15, "ground_temperature": 270}
    cases = {"shortwave": 600}, {"wind": 7}, {"wind": 1}, thaw | {"wind": 8}, thaw, {"q": np.nan}
    arguments = points(np.float64, *({"max_temperature": 400} | case for case in cases))
    fixed = {"ice": arguments.pop("ice"), "time_step": 600.0, **PIECES}
    arguments |= {"heat_capacity": 500.0, "last_temperature": 275.0}

    def balance(given):
        return jaxsl.solve_energy_balance("dyer1974", **given, **fixed)

    with jax.enable_x64(True):
        s = assert_jacobian(balance, arguments)
        sunlight = arguments["shortwave"]
        up, down = (balance(arguments | {"shortwave": sunlight + x}) for x in (0.01, -0.01))
        expected = np.float64((up.theta_surface + up.melt - down.theta_surface - down.melt) / 0.02)
    assert statuses(s) == ["OK", "OK", "DECOUPLED", "OK", "DECOUPLED", "MISSING"]
    assert (np.asarray(s.melt)[3:5] > 0).all()

    def in_float32(sunlight):
        s = balance(jax.tree.map(np.float32, arguments) | {"shortwave": sunlight})
        return s.theta_surface + s.melt

    fixed["ice"] = np.float32(fixed["ice"])
    slopes = jax.jit(lambda x: jax.jvp(in_float32, (x,), (0 * x + 1,))[1])(np.float32(sunlight))
    np.testing.assert_allclose(slopes[:5], expected[:5], 1e-3)

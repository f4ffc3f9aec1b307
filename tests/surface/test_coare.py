"""COARE 3.5 against NOAA's output, pycoare and its own equations."""

import jax
import numpy as np
import pycoare
import pytest
from surface.textbook import assert_jacobian, coare_psi, gust, statuses, viscosity

import jaxsl

POINTS = 2000
ORDINARY = slice(10, None)


def sweep():
    """A seeded ocean. The first points are a breeze, a hurricane, a calm and bad inputs."""
    rng = np.random.default_rng(5)
    sea = rng.uniform(274, 303, POINTS)
    inputs = {
        "wind": rng.uniform(0.5, 25, POINTS),
        "temperature": sea + rng.uniform(-6, 3, POINTS),
        "relative_humidity": rng.uniform(0.5, 1, POINTS),
        "sea_temperature": sea,
        "pressure": rng.uniform(98000, 103000, POINTS),
        "shortwave": np.maximum(rng.uniform(-900, 900, POINTS), 0),
        "longwave": rng.uniform(0.75, 0.98, POINTS) * 5.67e-8 * sea**4,
        "latitude": rng.uniform(-70, 70, POINTS),
        **{name: rng.uniform(8, 20, POINTS) for name in ("z", "z_theta", "z_q")},
    }
    inputs["temperature"][:3] = sea[:3] - 2
    inputs["wind"][:4] = 5, 60, 0, -1
    inputs["sea_temperature"][4] = np.nan
    inputs["temperature"][5] = 20
    inputs["relative_humidity"][6] = 80
    inputs["pressure"][7] = 1013
    inputs["z"][8] = 0
    inputs["wind"][9], inputs["z"][9] = 100, 2  # Charnock's relation has no root
    for array in inputs.values():
        array.flags.writeable = False
    return inputs


def solve(inputs):
    """Any number of points as one shape, which is compiled once."""
    count = len(inputs["wind"])
    fluxes = jaxsl.coare35(**{name: np.resize(x, POINTS) for name, x in inputs.items()})
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], fluxes)


def peer(x, wetter=1.0, **options):
    celsius = {"t": x["temperature"] - 273.15, "ts": x["sea_temperature"] - 273.15}
    heights = {"zu": x["z"], "zt": x["z_theta"], "zq": x["z_q"]}
    rest = {"p": x["pressure"] / 100, "rs": x["shortwave"], "rl": x["longwave"]}
    humidity = wetter * 100 * x["relative_humidity"]
    with np.errstate(all="ignore"):
        return pycoare.coare_35(
            x["wind"], rh=humidity, lat=x["latitude"], **celsius, **heights, **rest, **options
        )


def agrees(fluxes, ustar, sensible, latent, latent_floor=0.0):
    return (
        (abs(fluxes.ustar - ustar) <= 0.005 * ustar)
        & (abs(fluxes.sensible_heat_flux - sensible) <= np.maximum(0.005 * abs(sensible), 0.05))
        & (abs(fluxes.latent_heat_flux - latent) <= np.maximum(0.005 * abs(latent), latent_floor))
    )


def agrees_with_peer(fluxes, theirs):
    return agrees(fluxes, theirs.velocities.usr, theirs.fluxes.hsb, theirs.fluxes.hlb, 0.05)


def test_noaa_test_output(shared_data):
    data = np.genfromtxt(shared_data / "coare" / "test_35_data.txt", names=True)
    expected = np.genfromtxt(shared_data / "coare" / "test_35_output_py_082020.txt", names=True)
    assert len(data) == 116
    assert (data["zi"] == 600).all()
    names = {"wind": "u", "z": "zu", "z_theta": "zt", "z_q": "zq", "latitude": "lat"}
    names |= {"shortwave": "Rs", "longwave": "Rl"}
    inputs = {ours: data[theirs] for ours, theirs in names.items()}
    inputs |= {"temperature": data["t"] + 273.15, "sea_temperature": data["ts"] + 273.15}
    fluxes = solve(inputs | {"relative_humidity": data["rh"] / 100, "pressure": 100 * data["P"]})
    fluxes.check(allow=())
    assert agrees(fluxes, expected["usr"], expected["hsb"], expected["hlb"]).all()
    np.testing.assert_allclose(fluxes.stress, expected["tau"], 0.005)
    depression = inputs["sea_temperature"] - fluxes.theta_surface
    np.testing.assert_allclose(depression, expected["dter"], 0.005)


def test_pycoare_differs_only_for_known_reasons():
    inputs = {name: x[ORDINARY] for name, x in sweep().items()}
    fluxes = solve(inputs)
    assert agrees_with_peer(fluxes, peer(inputs)).mean() > 0.99
    # pycoare's ratio of molar masses is 0.62197 in the air and 0.622 at the sea.
    converged, first = (peer(inputs, wetter=622 / 621.97, nits=count) for count in (200, 1))
    keeps_first_iterate = converged.velocities.usr == first.velocities.usr
    no_least_gust = converged.velocities.ut**2 < inputs["wind"] ** 2 + 0.199**2
    # Of a sunny skin's two states pycoare keeps the cool one, and jaxsl the one nearer neutral.
    other_state = (fluxes.theta_surface > inputs["sea_temperature"]) & (
        (converged.temperatures.dter > 0) & (fluxes.zeta < converged.stability_parameters.zet)
    )
    assert other_state.sum() <= 2
    explained = keeps_first_iterate | no_least_gust | other_state
    assert explained.mean() < 0.02
    assert agrees_with_peer(fluxes, converged)[~explained].all()


@pytest.mark.usefixtures("compile_quickly")
def test_without_the_skin_over_waves_and_a_current_in_float32():
    inputs = {name: x[ORDINARY] for name, x in sweep().items()}
    inputs = {name: x[inputs["wind"] > 5][:50] for name, x in inputs.items()}
    phase_speed = np.linspace(8, 20, 50)
    theirs = peer(inputs, jcool=0, cp=phase_speed, us=0.7, nits=50)
    fluxes = jaxsl.coare35(
        **{name: np.float32(x) for name, x in inputs.items()},
        cool_skin=False,
        current=0.7,
        z0m=jaxsl.roughness.WaveAge(phase_speed),
    )
    assert fluxes.stress.dtype == np.float32
    assert agrees_with_peer(fluxes, theirs).all()


def test_values_at_ten_metres_match_pycoare():
    inputs = {name: x[ORDINARY] for name, x in sweep().items()}
    level = solve(inputs).at_height(jaxsl.closure("coare35"), z=10.0)
    theirs, windy = peer(inputs), inputs["wind"] > 5
    np.testing.assert_allclose(level.wind[windy], theirs.velocities.u_rf[windy], 2e-3)
    np.testing.assert_allclose(level.neutral_wind[windy], theirs.velocities.u_n_rf[windy], 2e-3)
    celsius = level.theta - 0.098 - 273.15
    np.testing.assert_allclose(celsius[windy], theirs.temperatures.t_rf[windy], atol=2e-3)


def test_a_skin_that_turns_warm_during_the_search_is_followed():
    air = {"wind": 1.1252, "temperature": 292.35121, "relative_humidity": 0.62316}
    sea = {"sea_temperature": 291.31861, "shortwave": 877.42369, "longwave": 329.25508}
    site = {"pressure": 98209.51431, "latitude": 45.0, "z": 10.0, "z_theta": 10.0, "z_q": 10.0}
    s = solve({name: np.array([value]) for name, value in (air | sea | site).items()})
    assert statuses(s) == ["OK"] and s.theta_surface > sea["sea_temperature"]
    buoyancy = pycoare.util.grv(45.0) * (s.theta_star / air["temperature"] + 0.61 * s.q_star)
    np.testing.assert_allclose(s.zeta, 0.4 * 10 * buoyancy / s.ustar**2, 1e-6)


@pytest.mark.float64
def test_ok_means_that_the_equations_hold():
    inputs, untouched = sweep(), sweep()
    fluxes = jaxsl.coare35(**inputs)
    np.testing.assert_equal(inputs, untouched)
    bad = ["INVALID", "MISSING", *["INVALID"] * 4, "NO_SOLUTION"]
    assert statuses(fluxes) == ["OK"] * 3 + bad + ["OK"] * (POINTS - 10)
    ok = np.asarray(fluxes.status == 0)
    assert np.isnan(np.asarray(fluxes.latent_heat_flux)[~ok]).all()
    assert fluxes.stress[2] == 0 < fluxes.latent_heat_flux[2]

    s, x = jax.tree.map(lambda leaf: np.asarray(leaf)[ok], (fluxes, inputs))
    gravity, air = pycoare.util.grv(x["latitude"]), x["temperature"]
    buoyancy = gravity * (s.theta_star / air + 0.61 * s.q_star)
    np.testing.assert_allclose(s.zeta, 0.4 * x["z"] * buoyancy / s.ustar**2, 1e-6, 1e-7)
    np.testing.assert_allclose(s.speed, np.hypot(x["wind"], gust(-s.ustar * buoyancy)), 1e-6)
    neutral_wind = s.ustar / 0.4 * x["wind"] / s.speed * np.log(10 / s.z0m)
    waves = (0.0017 * np.minimum(neutral_wind, 19) - 0.005) * s.ustar**2 / gravity
    np.testing.assert_allclose(s.z0m, waves + 0.11 * viscosity(air) / s.ustar, 1e-6)
    reynolds = s.z0m * s.ustar / viscosity(air)
    np.testing.assert_allclose(s.z0h, np.minimum(1.6e-4, 5.8e-5 / reynolds**0.72), 1e-6)

    def change(scale, z, z0, heat):
        return scale / 0.4 * (np.log(z / z0) - coare_psi(z * s.inv_obukhov_length, heat))

    np.testing.assert_allclose(change(s.ustar, x["z"], s.z0m, False), s.speed, 1e-6)
    step = air + 0.0098 * x["z_theta"] - s.theta_surface
    np.testing.assert_allclose(change(s.theta_star, x["z_theta"], s.z0h, True), step, 1e-6)
    q = pycoare.util.qair(air - 273.15, x["pressure"] / 100, 100 * x["relative_humidity"]) / 621.97
    step = 0.622 * q - s.q_surface
    np.testing.assert_allclose(change(s.q_star, x["z_q"], s.z0q, True), step, 1e-6)


@pytest.mark.usefixtures("compile_quickly")
@pytest.mark.long
@pytest.mark.float64
def test_gradients_by_every_input_and_constant_beside_a_land_mask():
    arguments = {name: x[[0, 1, 4, 10, 11, 12]] for name, x in sweep().items()}
    arguments["temperature"][3] = arguments["sea_temperature"][3] + 2
    arguments["wind"][3:5] = 4, 0.8
    arguments["temperature"][4] = arguments["sea_temperature"][4] - 3
    arguments |= {"current": 0.1, "closure": jaxsl.closure("coare35")}
    arguments |= {"cool_skin": jaxsl.CoolSkin(), "gustiness": jaxsl.Gustiness()}
    arguments |= {"z0m": jaxsl.roughness.Coare(), "z0h": jaxsl.roughness.CoareScalar()}
    fluxes = assert_jacobian(lambda given: jaxsl.coare35(**given), arguments)
    assert statuses(fluxes) == ["OK", "OK", "MISSING", "OK", "OK", "OK"]
    assert fluxes.zeta[3] > 0 > fluxes.zeta[4]


def test_a_float32_program_for_an_accelerator_holds_no_float64_array():
    def run(x):
        return jaxsl.coare35(wind=x, temperature=x, relative_humidity=0.8, sea_temperature=x)

    program = jax.jit(run).trace(jax.ShapeDtypeStruct((1000,), np.float32))
    assert "xf64>" not in program.lower(lowering_platforms=("cuda",)).as_text()


def test_the_skin_option_is_checked():
    with pytest.raises(TypeError, match="cool_skin is True, False or"):
        jaxsl.coare35(
            wind=5, temperature=290, relative_humidity=0.8, sea_temperature=291, cool_skin=1
        )

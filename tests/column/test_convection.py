"""`KProfile` by day: the mixed-layer law, humidity, budgets, gradients and GABLS2."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl import Status, column

pytestmark = [
    pytest.mark.float64,
    pytest.mark.long,
    pytest.mark.usefixtures("compile_module_quickly"),
]

FACES = column.stretched_grid(top=2500, levels=80, stretch=2)
Z, THICKNESS = (FACES[1:] + FACES[:-1]) / 2, np.diff(FACES)
# The last column has no heat flux, and the same buoyancy flux as the first from evaporation alone.
WTHETA = np.array([[0.12], [0.06], [0.2], [0.15], [0.0]])
WQ = np.array([[0], [0], [0], [0], [0.12 / (0.61 * 301)]])
LAPSE = np.array([[0.004], [0.005], [0.008], [0.003], [0.004]])
WIND = np.array([[0], [1], [3], [5], [0]])
CASE = column.Case(
    faces=FACES,
    initial=column.State(u=WIND, v=0, theta=300 + LAPSE * Z, q=0.0),
    surface=column.SurfaceFlux(wtheta=WTHETA, wq=WQ, z0m=0.1),
    coriolis=1e-4,
    ug=WIND,
    duration=5 * 3600,
)


@pytest.fixture(scope="module")
def run():
    run = column.simulate("dyer1974", CASE, column.KProfile(), interval=600)
    return jax.device_get(run.check(allow=()))


def test_a_dry_layer_entrains_and_grows_by_the_mixed_layer_law(run):
    # With an entrainment ratio A = 0.2, h^2 = 2 (1 + 2 A) wtheta t/lapse (Tennekes 1973).
    law = np.sqrt(2.8 * WTHETA * (run.time - 300) / LAPSE)
    ratio = run.entrainment_ratio[:4, 12:]
    assert 0.15 < ratio.min() <= ratio.max() < 0.25
    hourly = (run.mixed_layer_depth / law)[:4, 12:].reshape(4, 3, 6).mean(axis=2)
    np.testing.assert_allclose(hourly, 1, atol=0.1)
    assert run.zigzag.max() < 0.005


def test_heat_rises_against_its_gradient(run):
    assert ((run.heat_flux[0, -1, 1:-1] > 0.02) & (np.diff(run.theta[0, -1]) > 0)).any()


def test_humidity_is_buoyant(run):
    depth = np.asarray(run.mixed_layer_depth)[:, -6:].mean(axis=1)
    assert depth[4] == pytest.approx(depth[0], rel=0.05)
    assert run.q.min() > -1e-12


def test_the_column_gains_what_the_ground_gives(run):
    warming = (run.final.theta - CASE.initial.theta) @ THICKNESS
    np.testing.assert_allclose(warming, WTHETA[:, 0] * CASE.duration, rtol=1e-11, atol=1e-8)
    np.testing.assert_allclose(run.final.q @ THICKNESS, WQ[:, 0] * CASE.duration, rtol=1e-11)


@pytest.fixture(scope="module")
def gabls2():
    return jax.device_get(column.simulate("dyer1974", column.gabls2(), column.KProfile()).check())


def test_gabls2_has_convective_days_and_shallow_nights(gabls2):
    local_hour = (16 + gabls2.time / 3600) % 24
    day, night = (local_hour >= 12) & (local_hour <= 14), local_hour <= 4
    assert (gabls2.wtheta[day] > 0.05).all() and (gabls2.wtheta[night] < 0).all()
    # By day the layer fills the sounding's old mixed layer, under its inversion at 850 to 1000 m.
    np.testing.assert_allclose(np.asarray(gabls2.mixed_layer_depth)[day][:3], 925, atol=100)
    assert (np.asarray(gabls2.depth)[night] < 200).all()


def test_gabls2_subsides_by_630_metres_in_its_last_35_hours(gabls2):
    lapse = 10 / 1500  # between 2000 and 3500 m
    assert np.interp(2000, gabls2.z, gabls2.theta[22]) == pytest.approx(300, abs=0.05)
    assert np.interp(2000, gabls2.z, gabls2.final.theta) == pytest.approx(
        300 + 630 * lapse, abs=0.1
    )


@pytest.mark.parametrize(("name", "flux"), [("theta", "heat_flux"), ("q", "moisture_flux")])
def test_gabls2s_budgets_close_with_subsidence(gabls2, name, flux):
    thickness = np.diff(gabls2.faces)
    gain = (getattr(gabls2.final, name) - getattr(column.gabls2().initial, name)) @ thickness
    given = getattr(gabls2, flux)[:, 0].sum() + getattr(gabls2.tendency, name).sum(0) @ thickness
    assert gain == pytest.approx(3600 * given, rel=1e-10)


def test_the_command_runs_gabls2(gabls2, run_cli, tmp_path):
    status, output, _ = run_cli("column", "gabls2", "-o", tmp_path)
    document = json.loads((tmp_path / "column.json").read_text())
    assert (status, document["mixing"], document["warnings"]) == (0, "kprofile", [])
    np.testing.assert_allclose(document["q"], gabls2.q[-1])
    assert "23 Oct 12:00" in output


@pytest.mark.exhaustive
def test_gradients_through_a_moist_gusty_morning_agree_with_differences():
    faces = column.stretched_grid(top=1500, levels=24)

    def outcome(logs):
        entrainment, countergradient, warming, wetness, gust, sinking, gamma, z0h = jnp.exp(logs)
        surface = column.SurfaceTemperature(
            time=[0, 7200],
            theta=289 + warming * jnp.arange(2),
            q=0.015,
            wetness=wetness,
            z0m=0.1,
            z0h=z0h,
            gustiness=jaxsl.Gustiness(beta=gust),
        )
        initial = column.State(u=3, v=0, theta=290 + 0.004 * faces[1:], q=0.005)
        case = dataclasses.replace(
            CASE, faces=faces, initial=initial, surface=surface, ug=3, duration=7200
        )
        case = dataclasses.replace(case, subsidence=-sinking * faces[1:])
        mixing = column.KProfile(entrainment=entrainment, countergradient=countergradient)
        run = column.simulate(jaxsl.closure("dyer1974", gamma_h=gamma), case, mixing, step=60)
        return (run.theta[-1, 3] + 1e3 * run.q[-1, 3] + run.u[-1, 3], run.status)

    with_gradient = jax.jit(jax.value_and_grad(outcome, has_aux=True))
    logs = np.log([0.2, 2.4, 9, 0.3, 1.2, 1e-5, 16, 0.01])
    (_, status), gradient = with_gradient(logs)
    differences = [
        (with_gradient(logs + nudge)[0][0] - with_gradient(logs - nudge)[0][0]) / 2e-7
        for nudge in 1e-7 * np.eye(logs.size)
    ]
    assert (status == Status.OK).all() and np.abs(gradient).min() > 1e-4
    np.testing.assert_allclose(gradient, differences, rtol=1e-3)

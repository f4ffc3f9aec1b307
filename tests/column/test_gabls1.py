"""GABLS1: the run, its budgets, its gradients, and a calibration through it."""

import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxsl
from jaxsl import InputError, Status, column

pytestmark = pytest.mark.float64

DYER = jaxsl.closure("dyer1974")
# Of the eight large-eddy simulations of Beare et al. (2006), over the ninth hour.
SIMULATED = {"ustar": (0.254, 0.293), "wtheta": (-0.0130, -0.0093), "depth": (166, 204)}
HEIGHTS = np.arange(5.0, 301, 5)
CONSTANTS = {"beta_m": 5.0, "beta_h": 5.0, "prandtl": 1.0, "asymptote": 40.0}
FORCING = {"z0m": 0.1, "cooling": 2.25, "ug": 8.0, "coriolis": 1.39e-4, "inversion": 1.0}
LOGS = np.log([*CONSTANTS.values(), *FORCING.values()])


@pytest.fixture(scope="module")
def run():
    return jax.device_get(column.simulate(DYER, column.gabls1()).check(allow=()))


@pytest.mark.parametrize("name", SIMULATED)
def test_the_ninth_hour_is_inside_the_range_of_the_simulations(run, name):
    low, high = SIMULATED[name]
    assert low < np.asarray(getattr(run, name))[-1] < high


def test_no_profile_oscillates_from_cell_to_cell(run):
    assert (np.diff(run.final.theta) > 0).all()
    for profile in (run.final.u, run.final.v, run.final.theta):
        bend = np.diff(np.diff(profile) / np.diff(run.z))
        turns = np.diff(np.sign(bend[np.abs(bend) > 1e-6])) != 0
        assert not (turns[:-2] & turns[1:-1] & turns[2:]).any()
    assert run.zigzag < 1e-6


def test_zigzag_and_depth_measure_what_they_say(run):
    even = np.linspace(0, 400, 65)
    final = dataclasses.replace(run.final, theta=265 + 0.01 * (-1.0) ** np.arange(64))
    stress = np.broadcast_to(0.1 * np.maximum(1 - even / 200, 0), run.uw.shape)
    made = dataclasses.replace(
        run, faces=even, z=even[1:] - 3.125, final=final, uw=-0.6 * stress, vw=0.8 * stress
    )
    assert made.zigzag == pytest.approx(0.04)
    np.testing.assert_allclose(made.depth, 200)


def test_heat_and_momentum_budgets_close_to_rounding(run):
    case, thickness = column.gabls1(), np.diff(run.faces)
    warming = run.final.theta - case.initial.theta
    assert warming @ thickness == pytest.approx(3600 * run.heat_flux[:, 0].sum(), rel=1e-12)
    np.testing.assert_allclose(
        warming, -3600 * np.diff(run.heat_flux.sum(0)) / thickness, atol=1e-11
    )

    wind, stress = (run.u + 1j * run.v - 8).sum(0), (run.uw + 1j * run.vw).sum(0)
    forces = -1.39e-4j * wind - np.diff(stress) / thickness
    np.testing.assert_allclose(run.final.u + 1j * run.final.v - 8, 3600 * forces, atol=1e-10)


@pytest.mark.long
def test_halving_step_and_spacing_changes_little(run, compile_quickly):
    fine = jax.device_get(column.simulate(DYER, column.gabls1(levels=128), step=10))
    for name in SIMULATED:
        np.testing.assert_allclose(getattr(fine, name)[-1], getattr(run, name)[-1], rtol=0.005)
    for name, tolerance in {"u": 0.02, "v": 0.02, "theta": 0.01}.items():
        change = np.interp(run.z, fine.z, getattr(fine, name)[-1]) - getattr(run, name)[-1]
        assert np.sqrt(np.mean(change[1:] ** 2)) < tolerance


def test_ground_too_cold_for_the_wind_decouples_and_is_no_error():
    case = column.gabls1()
    surface = dataclasses.replace(case.surface, theta=np.array([245.0, 245.0]))
    initial = dataclasses.replace(case.initial, u=0.5)
    run = column.simulate(DYER, dataclasses.replace(case, initial=initial, surface=surface, ug=0.5))
    assert run.check().status.tolist() == [Status.DECOUPLED] * 9
    assert not np.any([run.ustar, run.wtheta, run.depth])


def _misfit(logs, target):
    beta_m, beta_h, prandtl, asymptote, z0m, cooling, ug, coriolis, inversion = jnp.exp(logs)
    case = column.gabls1()
    case = dataclasses.replace(
        case,
        initial=column.State(u=8.0, v=0.0, theta=265 + inversion * (case.initial.theta - 265)),
        surface=dataclasses.replace(case.surface, theta=265 - cooling * jnp.arange(2), z0m=z0m),
        ug=ug,
        coriolis=coriolis,
    )
    closure = DYER.replace(beta_m=beta_m, beta_h=beta_h, prandtl=prandtl)
    run = column.simulate(closure, case, column.MixingLength(asymptote))
    found = jnp.stack([jnp.interp(HEIGHTS, run.z, x[-1]) for x in (run.u, run.v, run.theta)])
    squares = ((found - target) ** 2).mean(axis=1)
    return squares @ np.array([0.14, 0.14, 0.10]) ** -2, jnp.sqrt(squares)


_with_gradient = jax.jit(jax.value_and_grad(_misfit, has_aux=True))


def misfit(logs, target):
    """The loss, its gradient, and the RMS errors of the ninth hour's u, v and theta."""
    (loss, errors), gradient = jax.device_get(_with_gradient(logs, target))
    return loss, gradient, errors


@pytest.mark.parametrize("name", CONSTANTS | FORCING)
@pytest.mark.long
def test_gradients_through_nine_hours_agree_with_finite_differences(name):
    target = np.array([HEIGHTS / 30, 2 - HEIGHTS / 150, 263 + HEIGHTS / 75])
    nudge = 1e-6 * (np.array([*CONSTANTS, *FORCING]) == name)
    above, below = (misfit(LOGS + sign * nudge, target) for sign in (1, -1))
    assert (above[1] + below[1]) @ nudge == pytest.approx(above[0] - below[0], rel=1e-4)


@pytest.mark.long
def test_a_calibrated_closure_is_nearer_the_simulations_mean_than_any_of_them(shared_data):
    table = pd.read_csv(shared_data / "gabls1" / "les_hour9.csv").pivot(index="model", columns="z")
    members = np.array([table[name][HEIGHTS] for name in ("u", "v", "theta")])
    target, free = members.mean(axis=1), len(CONSTANTS)

    def objective(logs):
        loss, gradient, _ = misfit(np.r_[logs, LOGS[free:]], target)
        return loss, gradient[:free]

    bounds = [(value - 1.5, value + 1.5) for value in LOGS[:free]]
    found = minimize(objective, LOGS[:free], jac=True, bounds=bounds, options={"ftol": 1e-4})
    errors = misfit(np.r_[found.x, LOGS[free:]], target)[2]
    assert (errors < [0.14, 0.14, 0.10]).all()
    assert (errors < np.sqrt(((members - target[:, None]) ** 2).mean(axis=2)).min(axis=1)).all()


def test_the_command_reports_the_ninth_hour_and_draws_it(run, run_cli, tmp_path):
    status, output, error = run_cli("column", "gabls1", "--json", "-o", tmp_path / "out")
    document = json.loads(output)
    assert (status, document["format"], document["warnings"]) == (0, 1, [])
    for name in (*SIMULATED, "u", "v", "theta"):
        np.testing.assert_allclose(document[name], getattr(run, name)[-1])
    np.testing.assert_allclose(document["z"], run.z)
    assert json.loads((tmp_path / "out" / "column.json").read_text()) == document
    assert (tmp_path / "out" / "column.png").read_bytes().startswith(b"\x89PNG")
    assert "wrote column.json" in error


def test_the_document_keeps_the_keys_and_values_of_the_first_release(run_cli):
    stored = json.loads((Path(__file__).parent / "column-1.json").read_text())
    today = json.loads(run_cli("column", "gabls1", "--json")[1])
    for old, new in ((stored.pop("hourly"), today["hourly"]), (stored, today)):
        for name, value in old.items():
            if isinstance(value, float) or (isinstance(value, list) and value):
                size = np.ptp(value) if name == "theta" else np.abs(value).max()
                np.testing.assert_allclose(new[name], value, rtol=0, atol=1e-3 * size, err_msg=name)
            else:
                assert new[name] == value


def test_the_command_says_what_lies_outside_the_range(run_cli):
    assert run_cli("column", "gabls1")[1].count("inside") == 3
    assert run_cli("column", "gabls1", "--asymptote", 1)[1].count("outside") == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gabls3", "choose gabls1 or gabls2"),
        ("gabls2 --mixing tke", "--mixing must be"),
        ("gabls1 --closure dyer", "dyer1974"),
        ("gabls1 --asymptote nan", "--asymptote must be"),
        ("gabls1 --levels 1", "--levels must be"),
        ("gabls1 --step 0", "--step must be"),
    ],
)
def test_the_command_refuses_in_one_line(run_cli, arguments, message):
    status, output, error = run_cli("column", *arguments.split())
    assert (status, output, error.count("\n")) == (1, "", 1)
    assert message in error


def test_the_figure_takes_one_column(run):
    with pytest.raises(InputError, match="many columns"):
        jaxsl.plot.column(jax.tree.map(lambda leaf: leaf[None], run))

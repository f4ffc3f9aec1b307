"""Many columns in float32 under a prescribed heat flux, some of them bad."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxsl
from jaxsl import InputError, Status, column

pytestmark = [pytest.mark.float64, pytest.mark.long, pytest.mark.usefixtures("compile_quickly")]

DYER = jaxsl.closure("dyer1974")
FACES = column.stretched_grid(top=600, levels=12)
GOOD = {"ug": 8.0, "theta": 290.0, "z0m": 0.1, "coriolis": 1e-4, "wtheta": -0.004}
GOOD_COLUMNS = [{}, {"wtheta": 0.1}, {"coriolis": -1e-4}]
BAD_COLUMNS = [
    ({"ug": np.nan}, Status.MISSING),
    ({"theta": 17.0}, Status.INVALID),
    ({"z0m": 50.0}, Status.INVALID),
    ({"z0m": 0.0}, Status.INVALID),
    ({"coriolis": 45.0}, Status.INVALID),
    ({"wtheta": np.inf}, Status.INVALID),
    ({"wtheta": -0.1}, Status.NO_SOLUTION),
]
MIXED = GOOD_COLUMNS + [changes for changes, _ in BAD_COLUMNS]


def case_of(columns):
    """The heat flux grows from 0 to its value over the two hours."""
    given = {k: np.float32([changes.get(k, v) for changes in columns]) for k, v in GOOD.items()}
    ug, theta = given["ug"][:, None], given["theta"][:, None] + np.float32(0.003 * FACES[1:])
    wtheta = np.stack([np.zeros(len(columns), np.float32), given["wtheta"]], axis=1)
    return column.Case(
        faces=FACES,
        initial=column.State(u=ug * np.ones_like(theta), v=np.zeros_like(theta), theta=theta),
        surface=column.SurfaceFlux(time=np.array([0.0, 7200]), wtheta=wtheta, z0m=given["z0m"]),
        coriolis=given["coriolis"],
        ug=ug,
        duration=7200,
    )


def _stress(closure, case):
    run = column.simulate(closure, case, step=60, interval=1200)
    return (run.ustar[: len(GOOD_COLUMNS), -1] ** 2).sum(), run


_with_gradient = jax.jit(jax.value_and_grad(_stress, has_aux=True))


def outcome(columns=MIXED, **constants):
    """The good columns' stress, the run, and the stress's slopes in the closure's constants."""
    (stress, run), slopes = _with_gradient(DYER.replace(**constants), case_of(columns))
    return jax.device_get((stress, run, slopes.constants))


def test_the_precision_is_that_of_the_initial_state():
    run = outcome()[1]
    assert {leaf.dtype.name for leaf in jax.tree.leaves(run)} == {"float32", "int8"}


def test_a_prescribed_flux_is_the_heat_that_the_column_gains():
    run, start = outcome()[1], case_of(MIXED).initial.theta
    wtheta = np.array([[-0.004], [0.1]]) * (np.arange(6) + 0.5) / 6
    np.testing.assert_allclose(run.heat_flux[:2, :, 0], wtheta, rtol=1e-5)
    gain = (run.final.theta - start)[:2] @ np.diff(FACES)
    np.testing.assert_allclose(gain, [-14.4, 360], atol=600 * np.spacing(np.float32(290)))


def test_the_southern_hemisphere_mirrors_the_northern():
    run = outcome()[1]
    assert run.v[0, -1, 0] > 0.1  # towards low pressure
    np.testing.assert_allclose([run.u[2], -run.v[2]], [run.u[0], run.v[0]], atol=1e-5)


def test_a_run_continues_from_its_final_state():
    first, case = outcome()[1], case_of(MIXED)
    surface = dataclasses.replace(case.surface, wtheta=case.surface.wtheta[:, [1, 1]])
    case = dataclasses.replace(case, initial=first.final, surface=surface)
    second = jax.device_get(_with_gradient(DYER, case)[0][1])
    gain = (second.final.theta - case_of(MIXED).initial.theta)[1] @ np.diff(FACES)
    assert gain == pytest.approx(360 + 720, rel=1e-4)
    assert (second.status[len(GOOD_COLUMNS) :] == Status.MISSING).all()


def test_bad_columns_get_a_status_and_nan():
    run, good = outcome()[1], len(GOOD_COLUMNS)
    assert run.status[:, -1].tolist() == [Status.OK] * good + [code for _, code in BAD_COLUMNS]
    for values in (run.ustar, run.wtheta, run.depth, run.u[..., 0], run.theta[..., -1]):
        np.testing.assert_array_equal(np.isnan(values), run.status != Status.OK)
    assert np.isnan(run.final.u[good:]).all()
    assert run.status[-1, 0] == Status.OK  # until the cooling exceeds what the wind can carry
    with pytest.raises(ValueError, match="more cooling than the wind can carry"):
        run.check()


def test_bad_columns_change_no_other_value_or_gradient():
    stress, _, slopes = outcome()
    alone, _, expected = outcome(GOOD_COLUMNS + [{}] * len(BAD_COLUMNS))
    assert stress == alone
    np.testing.assert_allclose(list(slopes.values()), list(expected.values()), rtol=1e-6)


@pytest.mark.parametrize("name", ["beta_m", "gamma_m", "kappa"])
def test_float32_gradients_agree_with_finite_differences(name):
    value = DYER.constants[name]
    above, below = (outcome(**{name: value * factor})[0] for factor in (1.02, 0.98))
    assert outcome()[2][name] == pytest.approx((above - below) / (0.04 * value), rel=0.01)


def test_a_given_k_profile_damps_its_own_mode():
    # With K = c z (top - z), the second Legendre polynomial decays as exp(-6 c t).
    faces = np.linspace(0, 100, 41)
    x = (faces[1:] + faces[:-1]) / 100 - 1
    case = column.Case(
        faces=faces,
        initial=column.State(u=0, v=0, theta=290 + (3 * x**2 - 1) / 2),
        surface=column.NoSlip(),
        coriolis=0,
        ug=0,
        duration=1000,
    )
    rates = np.array([[1e-4], [3e-4], [-1e-4]])
    mixing = column.FixedDiffusivity(1.0, heat=rates * faces * (100 - faces))
    run = jax.device_get(column.simulate(DYER, case, mixing, step=5))
    expected = 290 + (case.initial.theta - 290) * np.exp(-6000 * rates[:2])
    np.testing.assert_allclose(run.final.theta[:2], expected, atol=1e-3)
    assert run.status.tolist() == [[Status.OK], [Status.OK], [Status.INVALID]]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"ug": np.ones(3)}, {}, r"Case.ug has shape \(3,\).*\(columns, 1\)"),
        ({"ug": np.ones((3, 1)), "coriolis": np.zeros(2)}, {}, "do not broadcast"),
        ({"surface": column.SurfaceFlux(wtheta=[0, 1], z0m=0.1)}, {}, "along the 1 times"),
        ({"surface": column.NoSlip()}, {}, "vanishes at a NoSlip"),
        ({"faces": [0, 1]}, {}, "three or more"),
        ({}, {"interval": 7000}, "must divide the duration"),
        ({}, {"step": 0}, "positive number of seconds"),
    ],
)
def test_mistakes_of_shape_name_their_cure(changes, options, message):
    with pytest.raises(InputError, match=message):
        column.simulate(DYER, dataclasses.replace(column.gabls1(), **changes), **options)

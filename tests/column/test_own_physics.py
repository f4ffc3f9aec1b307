"""Users' own mixing, surfaces and tendencies, forcing in time, and ensembles under `vmap`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from bench import mixing as experiment
from jaxsl import InputError, Status, column
from jaxsl._numerics import tridiagonal
from jaxsl.closures.learned._closure import weights_of, with_weights

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly")]

NIGHT = dataclasses.replace(column.gabls1(levels=24), duration=7200)


class HandWritten(column.Mixing):
    """`MixingLength` with Dyer's stable side, from its formula."""

    asymptote: float = column.per_column(valid=lambda x: x > 0)

    def __call__(self, air, ground):
        length = 1 / (1 / (0.4 * air.grid.gradient_heights) + 1 / self.asymptote)
        k = length**2 * air.shear * jnp.clip(1 - 5 * air.richardson, 0, 1) ** 2
        return column.Diffusivities(k, k)


class BySolver(column.Surface):
    def __call__(self, air):
        found = jaxsl.solve_bulk(
            "dyer1974",
            wind=air.wind,
            theta=air.theta[0],
            theta_surface=265 - 0.25 * air.time / 3600,
            z=air.grid.centres[0],
            z0m=0.1,
        )
        return column.SurfaceExchange(found.ustar, found.wtheta, status=found.status)


class Scaled(column.Mixing):
    local: column.Mixing
    factor: float

    def __call__(self, air, ground):
        k = self.local(air, ground)
        return column.Diffusivities(self.factor * k.momentum, self.factor * k.heat)


class Relaxation(column.Tendency):
    rate: float

    def __call__(self, air, ground):
        return column.State(u=0, v=0, theta=self.rate * (280 - air.theta))


@pytest.mark.exhaustive
def test_hand_written_physics_matches_the_built_in():
    asymptotes = np.array([40.0, 15, -1])
    expected = column.simulate("dyer1974", NIGHT, column.MixingLength(asymptotes), step=5)
    own = dataclasses.replace(NIGHT, surface=BySolver())
    wrapped = Scaled(column.KProfile(asymptotes), 1.0)
    for case, mixing in ((own, HandWritten(asymptotes)), (NIGHT, wrapped)):
        run = column.simulate("dyer1974", case, mixing, step=5)
        assert run.status[:, -1].tolist() == [Status.OK, Status.OK, Status.INVALID]
        np.testing.assert_allclose(run.ustar, expected.ustar, rtol=2e-3)
        np.testing.assert_allclose(run.theta, expected.theta, atol=2e-3)


def test_forcing_in_time_against_exact_solutions():
    # With ug = a t from rest, u + i v = a t + (i a/f)(1 - exp(-i f t)).
    a, f, rate, duration = 1e-3, 1e-4, 2e-4, 7200.0
    faces, ends = np.linspace(0, 1000, 11), [0, duration]
    case = column.Case(
        faces=faces,
        initial=column.State(u=0, v=0, theta=290, q=0.01 - 1e-6 * faces[1:]),
        surface=column.NoSlip(),
        coriolis=f,
        ug=column.Series(ends, [0, a * duration]),
        subsidence=column.Series(ends, [0, -0.02]),
        tendencies=[Relaxation(rate), column.Advection(q=column.Series(ends, [2e-7, 0]))],
        duration=duration,
    )
    run = column.simulate("dyer1974", case, column.FixedDiffusivity(0.0)).check()
    wind = a * duration + 1j * a / f * (1 - np.exp(-1j * f * duration))
    np.testing.assert_allclose(run.final.u + 1j * run.final.v, wind, rtol=1e-5)
    np.testing.assert_allclose(run.final.theta, 280 + 10 * np.exp(-rate * duration), atol=1e-4)
    moistening = (1e-7 - 0.01 * 1e-6) * duration
    np.testing.assert_allclose(run.final.q - case.initial.q, moistening, rtol=1e-9)
    np.testing.assert_allclose([run.uw, run.vw, run.heat_flux, run.moisture_flux], 0, atol=1e-12)


def exchanges(surface, closure, wind, theta, q=None):
    """A prepared surface under many soundings, whose lowest cell is centred at 10 m."""
    grid = column.Grid.between(jnp.array([0.0, 20, 40]))
    ready = jax.tree.map(jnp.atleast_1d, surface)
    scalars = {k: v for k, v in vars(surface).items() if k not in ("time", "theta", "q", "wtheta")}
    ready = dataclasses.replace(ready, **scalars)

    def under(wind, theta):
        humidity = None if q is None else jnp.array([q])
        air = column.Sounding(0.0, grid, wind[None], jnp.zeros(1), theta[None], humidity, 0, 0)
        return ready.prepare(jaxsl.closure(closure), grid)(air)

    return jax.jit(jax.vmap(under))(wind, theta)


RANDOM = np.random.default_rng(0)
WIND, THETA = np.exp(RANDOM.uniform(-1, 3, 400)), RANDOM.uniform(282, 296, 400)


@pytest.mark.long
@pytest.mark.parametrize("closure", ["holtslag_debruin1988", "monin_obukhov1954"])
def test_the_surfaces_give_the_solvers_fluxes(closure):
    site = {"wind": WIND, "theta": THETA, "z": 10, "z0m": 0.1}
    pairs = {
        column.SurfaceTemperature(theta=290.0, z0m=0.1, z0h=0.01): jaxsl.solve_bulk(
            closure, theta_surface=290, z0h=0.01, **site
        ),
        column.SurfaceFlux(wtheta=-0.01, z0m=0.1): jaxsl.solve_prescribed_flux(
            closure, wtheta=-0.01, **site
        ),
    }
    for surface, expected in pairs.items():
        found = exchanges(surface, closure, WIND, THETA)
        np.testing.assert_array_equal(found.status, expected.status)
        for name in ("ustar", "wtheta"):
            values = np.nan_to_num(getattr(expected, name))
            np.testing.assert_allclose(getattr(found, name), values, rtol=1e-3, atol=1e-6)


def test_gusts_and_humidity_satisfy_the_surface_layers_equations():
    gusts, wind, theta = jaxsl.Gustiness(), np.array([0.0, 1, 6]), np.array([285.0, 290, 291])
    surface = column.SurfaceTemperature(theta=290.0, q=0.012, z0m=0.1, gustiness=gusts)
    found = exchanges(surface, "dyer1974", wind, theta, q=0.004)
    buoyancy = 9.81 * (found.wtheta / theta + 0.61 * found.wq / (1 + 0.61 * 0.004))
    speed = np.hypot(wind, np.maximum(1.2 * np.cbrt(600 * buoyancy), 0.2))
    dyer, zeta = jaxsl.closure("dyer1974"), -4 * buoyancy / found.ustar**3
    np.testing.assert_allclose(found.ustar, 0.4 * speed / dyer.layer_m(zeta, 0.01), rtol=3e-4)
    conductance = 0.4 * found.ustar / dyer.layer_h(zeta, 0.01)
    np.testing.assert_allclose(found.wtheta, conductance * (290 - theta), rtol=3e-4)
    np.testing.assert_allclose(found.wq, conductance * 0.008, rtol=3e-4)


@pytest.mark.long
def test_a_learned_closure_takes_features_at_each_face():
    closure = jaxsl.neural.closure(learn="stable", width=4, depth=1, features={"z": (50.0, 50.0)})
    closure = with_weights(closure, [x + 0.2 for x in weights_of(closure)])
    faces = jnp.array([0.0, 20, 100, 200])
    grid, own = column.Grid.between(faces), jax.vmap(lambda z: closure.with_features(z[None]))
    phi_m, phi_h = jax.vmap(lambda c: (c.phi_m(0.5), c.phi_h(0.5)))(own(faces[1:-1]))
    assert abs(phi_m[1] / phi_m[0] - 1) > 0.015
    air = column.Sounding(0, grid, 0, 0, 290, None, 1.0, 0.5 * phi_h / phi_m**2)
    mixing = column.MixingLength(1e9, features={"z": faces})
    k = jax.jit(lambda: mixing.prepare(closure, grid)(air, None))()
    np.testing.assert_allclose(k.momentum, (0.4 * grid.gradient_heights / phi_m) ** 2, rtol=3e-3)


@pytest.mark.exhaustive
def test_nested_maps_over_closures_and_columns_equal_single_runs():
    def final(beta, ug):
        closure = jaxsl.closure("dyer1974", beta_m=beta)
        return column.simulate(closure, dataclasses.replace(NIGHT, ug=ug)).final.theta

    betas, winds = np.array([4.0, 6.0]), np.array([[6.0], [8.0], [10.0]])
    together = jax.vmap(final, (0, None))(betas, winds)
    alone = [[final(beta, float(ug[0])) for ug in winds] for beta in betas]
    np.testing.assert_allclose(together, alone, atol=1e-9, rtol=0)


def test_no_loop_waits_on_the_data_and_columns_lie_in_the_lanes():
    def run(ug):
        return column.simulate("grachev2007", dataclasses.replace(NIGHT, ug=ug), column.KProfile())

    program = str(jax.make_jaxpr(jax.vmap(run))(np.arange(7.0)))
    assert "while[" not in program and "f64[24,7]" in program


@pytest.mark.parametrize("solve", [tridiagonal.by_sweeps, tridiagonal.by_library])
def test_both_tridiagonal_solvers_against_a_dense_one(solve, dtype):
    random = np.random.default_rng(0)
    own, links = random.uniform(1, 2, (6, 1)), random.uniform(0, 50, (5, 3))
    grounds, sources = random.uniform(0, 5, (2, 3)), random.normal(size=(2, 6, 3))
    found = solve(*jax.tree.map(dtype, (own, links, list(grounds), list(sources))))
    step = np.diff(np.eye(6), axis=0)
    for row, lane in np.ndindex(2, 3):
        matrix = np.diag(own[:, 0]) + step.T @ (links[:, lane, None] * step)
        matrix[0, 0] += grounds[row, lane]
        expected = np.linalg.solve(matrix, sources[row, :, lane])
        np.testing.assert_allclose(found[row][:, lane], expected, atol=100 * np.finfo(dtype).eps)


@pytest.mark.exhaustive
def test_a_learned_mixing_recovers_the_hidden_one_and_holds_under_a_new_forcing():
    jax.config.update("jax_disable_most_optimizations", False)
    rms, diffusivities = experiment.errors(experiment.train(experiment.untrained(0), 100))
    assert rms.max() < 0.03 and diffusivities.max() < 0.05


class OnCells(column.Mixing):
    def __call__(self, air, ground):
        return column.Diffusivities(air.u, 1.0)


@pytest.mark.parametrize(
    ("changes", "mixing", "message"),
    [
        ({}, OnCells(), r"OnCells returned the shape \(24,\).*23 interior faces"),
        ({"tendencies": column.Advection(q=1e-8)}, None, "the run is dry"),
        ({"surface": column.SurfaceFlux(wtheta=0, wq=1e-5, z0m=0.1)}, None, "the run is dry"),
        ({"ug": column.Series([0, 1], [1, 2, 3])}, None, "along the 2 times"),
        ({}, column.MixingLength(features={"z": 1.0}), "the closure takes none"),
    ],
)
def test_mistakes_name_their_cure(changes, mixing, message):
    with pytest.raises(InputError, match=message):
        column.simulate("dyer1974", dataclasses.replace(NIGHT, **changes), mixing)


def test_a_call_that_would_be_ignored_is_refused():
    with pytest.raises(TypeError, match="would never run"):

        class Mine(column.MixingLength):
            def __call__(self, air, ground):
                return column.Diffusivities(1.0, 1.0)

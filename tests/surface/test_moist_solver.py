"""`solve_fluxes` against its equations, `solve_bulk`, quadrature and finite differences."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from surface.textbook import assert_jacobian, dyer_layer, gust, statuses, viscosity

import jaxsl
from jaxsl import roughness

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly")]

DYER = jaxsl.closure("dyer1974")
POINTS = 600
WARM = {"theta": 303, "theta_surface": 310.5, "v": 0}
CASES = [
    ("OK", WARM | {"u": 0}),
    ("OK", WARM | {"u": 0.02}),
    ("OK", WARM | {"u": 0.2}),
    ("OK", WARM | {"u": 0.5, "z0m": 1}),
    ("OK", {"u": 2, "theta": 300.2, "theta_surface": 300, "q": 0.010, "q_surface": 0.022}),
    ("OK", {"u": 4, "theta": 300, "theta_surface": 300, "q": 0.01, "q_surface": 0.01}),
    ("DECOUPLED", {"u": 0, "v": 0, "theta": 300, "theta_surface": 290, "q": 0, "q_surface": 0}),
    ("INVALID", {"z": 5.05, "d": 5, "z0m": 0.1}),
    ("INVALID", {"z": 4, "d": 5}),
    ("INVALID", {"q": 12}),
    ("INVALID", {"theta": 20}),
    ("INVALID", {"u": np.inf}),
    ("MISSING", {"theta_surface": np.nan}),
    ("MISSING", {"z0m": np.nan}),
]


def land():
    """`CASES`, then a seeded sweep."""
    rng = np.random.default_rng(2)
    ranges = {"u": (-6, 6), "v": (-6, 6), "theta": (285, 295), "theta_surface": (285, 298)}
    ranges |= {"q": (0, 0.012), "q_surface": (0, 0.02), "z0m": (0.001, 0.5), "d": (0, 2)}
    ranges |= {"z": (10, 30), "z_theta": (10, 30), "z_q": (5, 30)}
    inputs = {name: rng.uniform(*ends, POINTS) for name, ends in ranges.items()}
    for index, (_, case) in enumerate(CASES):
        for name, value in case.items():
            inputs[name][index] = value
    return inputs


def over_land(inputs, minimum=0.2):
    pieces = {"z0h": roughness.Zilitinkevich(), "gustiness": jaxsl.Gustiness(minimum=minimum)}
    return jax.device_get(jaxsl.solve_fluxes(DYER, **inputs, **pieces))


@pytest.mark.parametrize("minimum", [0.2, 0.0])
def test_ok_means_that_the_equations_hold(dtype, minimum):
    inputs = {name: x.astype(dtype) for name, x in land().items()}
    fluxes = over_land(inputs, minimum)
    assert statuses(fluxes)[: len(CASES)] == [status for status, _ in CASES]
    assert set(statuses(fluxes)[len(CASES) :]) == {"OK", "DECOUPLED"}
    assert {leaf.dtype for leaf in jax.tree.leaves(fluxes) if leaf.dtype.kind == "f"} == {
        np.dtype(dtype)
    }
    s, x = jax.tree.map(lambda leaf: np.float64(leaf[fluxes.status == 0]), (fluxes, inputs))

    def same(found, expected, floor=0.0):
        rtol = 1e-6 if dtype == np.float64 else 1e-4
        np.testing.assert_allclose(found, expected, rtol, rtol * floor)

    def layer(level, z0, heat=True):
        return dyer_layer(x[level] - x["d"], z0, s.inv_obukhov_length, heat) / 0.4

    buoyancy = 9.81 * (s.theta_star / x["theta"] + 0.61 * s.q_star / (1 + 0.61 * x["q"]))
    wind = np.hypot(x["u"], x["v"])
    same(s.inv_obukhov_length, 0.4 * buoyancy / s.ustar**2, 1e-3)
    same(s.speed, np.hypot(wind, gust(-s.ustar * buoyancy, minimum)))
    same(np.log(x["z0m"] / s.z0h), 0.04 * np.sqrt(x["z0m"] * s.ustar / viscosity(x["theta"])))
    same(s.ustar * layer("z", x["z0m"], heat=False), s.speed)
    same(s.theta_star * layer("z_theta", s.z0h), x["theta"] - x["theta_surface"])
    same(s.q_star * layer("z_q", s.z0h), x["q"] - x["q_surface"])

    density = 101325 / (287.04 * x["theta"] * (1 + 0.61 * x["q"]))
    latent_heat = 2.501e6 - 2370 * (x["theta_surface"] - 273.15)
    same(s.sensible_heat_flux, -1004.67 * density * s.ustar * s.theta_star)
    same(s.latent_heat_flux, latent_heat * density * s.wq)
    for stress, component in ((s.stress, wind), (s.stress_u, x["u"]), (s.stress_v, x["v"])):
        same(stress, density * s.ustar**2 * component / s.speed)
    same(s.drag_coefficient, (s.ustar / s.speed) ** 2)
    same(s.heat_coefficient * s.speed * (x["theta_surface"] - x["theta"]), s.wtheta)
    same(s.moisture_coefficient * s.speed * (x["q_surface"] - x["q"]), s.wq)
    np.testing.assert_array_equal(s.extrapolated, abs(s.zeta) > 1)


def test_calm_convection_humid_instability_neutral_and_laminar_air():
    s = over_land(land())
    assert s.stress[0] == s.stress_u[0] == 0
    assert (s.sensible_heat_flux[:4] > 20).all()
    assert s.zeta[4] < 0
    assert s.sensible_heat_flux[4] < 0
    assert s.zeta[5] == 0
    x = {name: values[5] for name, values in land().items()}
    logs = np.log((x["z"] - x["d"]) / x["z0m"]) * np.log((x["z_theta"] - x["d"]) / s.z0h[5])
    np.testing.assert_allclose(s.heat_coefficient[5], 0.16 / logs, 1e-7)
    assert (s.sensible_heat_flux[6], s.stress[6], s.zeta[6]) == (0, 0, np.inf)
    assert np.isnan(s.stress[7 : len(CASES)]).all()


def test_laminar_air_is_recognised_where_heat_and_vapour_almost_cancel():
    x = {name: np.float32(values) for name, values in land().items()}
    x |= {"u": np.full(POINTS, 0.001, np.float32), "v": np.zeros(POINTS, np.float32)}
    x |= {"z_theta": x["z"], "z_q": x["z"]}
    lift = 0.61 * (x["q_surface"] - x["q"]) / (1 + 0.61 * x["q"])
    x["theta_surface"] = x["theta"] * (1 - lift - 0.02 * abs(lift) - np.float32(1e-6))
    assert set(statuses(over_land(x, minimum=0.0))[len(CASES) :]) == {"DECOUPLED"}


def test_a_bad_point_changes_no_other():
    inputs = land()
    whole = over_land(inputs)
    inputs["u"][::3] = np.nan
    masked = over_land(inputs)
    np.testing.assert_array_equal(masked.ustar[1::3], whole.ustar[1::3])


def test_profiles_return_to_the_inputs_and_have_neutral_equivalents():
    x = land()
    s = over_land(x)
    ok = s.status == 0
    for name, level in (("wind", "z"), ("theta", "z_theta"), ("q", "z_q")):
        expected = np.hypot(x["u"], x["v"]) if name == "wind" else x[name]
        found = getattr(s.at_height(DYER, z=x[level]), name)
        np.testing.assert_allclose(found[ok], expected[ok], 1e-6, 1e-8)
        laminar = s.status == jaxsl.Status.DECOUPLED
        np.testing.assert_allclose(found[laminar], expected[laminar], 1e-9, 1e-12)
        assert np.isnan(found[~ok & ~laminar]).all()
    screen = s.at_height(DYER, z=x["d"] + 2, d=x["d"])
    expected = s.theta_surface + s.theta_star / 0.4 * np.log(2 / s.z0h)
    np.testing.assert_allclose(screen.neutral_theta[ok], expected[ok], 1e-12)


@pytest.mark.long
def test_dry_air_has_the_roots_of_solve_bulk_over_several_blocks():
    # With z0h far below z0m the Richardson curve has a hump, so there are up to three roots.
    rng, shape = np.random.default_rng(3), (101, 199)
    z0m, wind = 10 ** rng.uniform(-4, 0.2, shape[1]), 10 ** rng.uniform(-1, 1.3, (shape[0], 1))
    wind[0] = 0
    given = {"theta": 290 + rng.uniform(-4, 8, shape), "theta_surface": 290, "z": 10, "z0m": z0m}
    given["z0h"] = z0m * 10 ** rng.uniform(-4, 0, shape)
    closure = jaxsl.closure("holtslag_debruin1988")
    dry = jaxsl.solve_bulk(closure, wind=wind, **given)
    moist = jaxsl.solve_fluxes(closure, u=wind, **given)
    np.testing.assert_array_equal(moist.status, dry.status)
    for field in ("ustar", "theta_star", "zeta"):
        np.testing.assert_allclose(getattr(moist, field), getattr(dry, field), 1e-6, 1e-7)


@pytest.mark.long
def test_one_varying_input_in_a_program_exported_for_any_size():
    def ustar(theta_surface):
        given = {"u": 5, "theta": 290, "z": 10, "z0m": 0.1}
        return jaxsl.solve_fluxes(DYER, theta_surface=theta_surface, **given).ustar

    any_size = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float64)
    found = jax.export.export(jax.jit(ustar))(any_size).call(np.array([288.0, 292.0, 270.0]))
    np.testing.assert_allclose(found, [0.3761175912, 0.4675119198, 0], 1e-7)


@pytest.mark.long
def test_layer_means_are_averages_of_the_profiles():
    cell = {"u": 3.0, "theta": 290.0, "theta_surface": np.array([289.0, 298.0])}
    s = jaxsl.solve_fluxes(DYER, **cell, z=22.0, d=2.0, z0m=0.3, z0h=0.01, layer_mean=True)
    for i, inv_length in enumerate(np.asarray(s.inv_obukhov_length)):
        momentum = quad(dyer_layer, 0.3, 20, args=(0.3, inv_length))[0] / 20
        heat = quad(dyer_layer, 0.01, 20, args=(0.01, inv_length, True))[0] / 20
        np.testing.assert_allclose(s.ustar[i] * momentum / 0.4, 3, 1e-7)
        np.testing.assert_allclose(s.theta_star[i] * heat / 0.4, [1, -8][i], 1e-7)
    np.testing.assert_allclose(s.at_height(DYER, z=22.0, d=2.0, layer_mean=True).wind, 3, 1e-7)


@pytest.mark.long
def test_gradients_by_every_input_and_constant_beside_a_land_mask():
    arguments = {name: x[[0, 3, 4, 6, 7, 12, 13, 20]] for name, x in land().items()}
    arguments["q"][3] = arguments["q_surface"][3] = 0.001
    arguments["u"][[0, 3, 7]], arguments["theta"][7] = (0.3, 0.3, 9), 300
    arguments |= {"u_surface": 0.1, "v_surface": -0.2, "pressure": 9e4, "z0q": 0.002}
    arguments |= {"z0h": roughness.BrutsaertScalar(), "gustiness": jaxsl.Gustiness()}
    arguments |= {"sublayer": roughness.Sublayer(depth=18.0), "closure": DYER}
    s = assert_jacobian(lambda given: jaxsl.solve_fluxes(**given, ice=True), arguments)
    assert statuses(s) == [*["OK"] * 3, "DECOUPLED", "INVALID", "MISSING", "MISSING", "OK"]
    assert s.zeta[7] > 0

    relative = np.array([arguments["u"][7] - 0.1, arguments["v"][7] + 0.2])
    stress = s.stress[7] * relative / np.hypot(*relative)
    np.testing.assert_allclose([s.stress_u[7], s.stress_v[7]], stress, 1e-12)
    np.testing.assert_allclose(s.latent_heat_flux, 2.835e6 * s.density * s.wq, 1e-12)
    inside = s.at_height(DYER, z=arguments["z_q"])
    np.testing.assert_allclose(inside.q[:3], arguments["q"][:3], 1e-7)


def test_first_and_second_derivatives_through_neutral():
    def flux(theta_surface):
        given = {"u": 5.0, "theta": 290.0, "z": 10.0, "z0m": 0.1}
        return jaxsl.solve_fluxes(DYER, theta_surface=theta_surface, **given).wtheta

    def slope(x):
        return jax.jvp(flux, (x,), (np.ones(4),))[1]

    surface = np.array([290, 288, 288 + 1e-4, 288 - 1e-4])
    first, second = jax.jit(lambda x: jax.jvp(slope, (x,), (np.ones(4),)))(surface)
    np.testing.assert_allclose(first[0], 0.16 * 5 / np.log(100) ** 2, 1e-9)
    np.testing.assert_allclose(second[1], (first[2] - first[3]) / 2e-4, 1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": 0.01}, "both q and q_surface"),
        ({"z0m": roughness.Andreas()}, "z0m is a length or a MomentumRoughness, not Andreas"),
        ({"z0h": roughness.Charnock()}, "z0h is a length or a ScalarRoughness, not"),
        ({"z0m": None}, "z0m takes real numbers, not None"),
        ({"gustiness": True}, "gustiness is a jaxsl.Gustiness"),
        ({"gustiness": 0.5}, "gustiness is a jaxsl.Gustiness"),
        ({"sublayer": 20.0}, "sublayer is a jaxsl.roughness.Sublayer"),
        ({"sublayer": roughness.Sublayer(20.0), "layer_mean": True}, "cannot be combined"),
    ],
)
def test_misplaced_pieces_are_named(change, message):
    given = {"u": 5, "theta": 290, "theta_surface": 288, "z": 10, "z0m": 0.1}
    with pytest.raises((TypeError, ValueError), match=message):
        jaxsl.solve_fluxes(DYER, **given | change)

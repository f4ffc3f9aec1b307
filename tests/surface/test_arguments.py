"""What users pass by habit or by mistake either works or is named."""

import dataclasses

import jax
import numpy as np
import pytest
from surface.textbook import dyer_layer, statuses

import jaxsl
from jaxsl import roughness

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly")]

DYER = jaxsl.closure("dyer1974")
SITE = {"theta": 290.0, "z": 10.0, "z0m": 0.1}
AIR = SITE | {"wind": 5.0, "theta_surface": 288.0}
SCALES = {"z": 10.0, "inv_obukhov_length": 0.01}
SOLVERS = {
    jaxsl.solve_bulk: AIR,
    jaxsl.solve_fluxes: AIR,
    jaxsl.solve_prescribed_flux: SITE | {"wind": 5.0, "wtheta": 0.1},
    jaxsl.solve_prescribed_length: SITE | SCALES | {"wind": 5.0},
    jaxsl.solve_prescribed_ustar: {"ustar": 0.3, "theta": 290.0, "theta_surface": 288.0}
    | {"z": 10.0, "z0h": 0.1},
    jaxsl.solve_two_levels: {"wind_low": 2.0, "wind_high": 4.0, "z_low": 2.0, "z_high": 8.0}
    | {"theta_low": 290.0, "theta_high": 289.0},
}
OTHERS = {
    jaxsl.cooling_limit: SITE | {"wind": 5.0},
    jaxsl.wind_profile: SCALES | {"ustar": 0.3, "z0m": 0.1},
    jaxsl.temperature_profile: SCALES | {"theta_star": 0.1, "theta_surface": 288.0, "z0h": 0.1},
    jaxsl.scalar_profile: SCALES | {"scalar_star": 0.1, "scalar_surface": 0.0, "z0s": 0.1},
    jaxsl.neural.correction: {"zeta": 0.3},
}


def each(functions):
    return pytest.mark.parametrize("function", functions, ids=lambda function: function.__name__)


@each(SOLVERS | OTHERS)
@pytest.mark.long
def test_a_name_serves_as_a_closure(function):
    given = (SOLVERS | OTHERS)[function]
    by_name, by_object = (jax.tree.leaves(function(c, **given)) for c in ("dyer1974", DYER))
    np.testing.assert_allclose(by_name, by_object, 1e-9)
    with pytest.raises(jaxsl.InputError, match="closure must be"):
        function(DYER.stable, **given)


@each(SOLVERS)
def test_constants_out_of_range_are_invalid(function):
    for wrong in ({"kappa": -0.4}, {"prandtl": 0.0}, {"beta_m": -5.0}, {"gamma_h": np.nan}):
        s = function(DYER.replace(**wrong), **SOLVERS[function])
        assert statuses(s) == ["INVALID"] and np.isnan(s.wtheta)


@pytest.mark.parametrize("value", [-5, -5.0, np.float32(-5), np.int64(-5), np.array(np.inf)])
def test_a_preset_refuses_a_bad_constant_of_any_type(value):
    with pytest.raises(jaxsl.InputError, match="positive and finite"):
        jaxsl.closure("dyer1974", beta_m=value)


def test_wind_is_a_speed_along_u():
    given = AIR | {"wind": np.array([5.0, -5.0, np.nan])}
    s = jaxsl.solve_fluxes(DYER, **given)
    assert statuses(s) == ["OK", "INVALID", "MISSING"]
    assert s.ustar[0] == pytest.approx(0.3761175912) and s.stress_u[0] == s.stress[0]
    for wrong in ({"u": 5.0}, {"v": 1.0}, {"wind": None}):
        with pytest.raises(TypeError, match="either the speed as `wind=`"):
            jaxsl.solve_fluxes(DYER, **AIR | wrong)


def test_at_height_remembers_the_displacement():
    s = jaxsl.solve_fluxes(DYER, **AIR | {"z": 30.0}, d=14.0)
    expected = s.ustar / 0.4 * dyer_layer(6.0, 0.1, float(s.inv_obukhov_length))
    assert s.at_height("dyer1974", z=20.0).wind == pytest.approx(expected)
    assert s.at_height(DYER, z=6.0, d=0.0).wind == pytest.approx(expected)


def test_flags_may_be_numpy_scalars_and_ice_an_array():
    heat = jaxsl.moist.latent_heat
    assert heat(temperature=260.0, ice=np.float64(260) < 273) == 2.835e6
    found = heat(temperature=273.15, ice=np.array([True, False]))
    np.testing.assert_array_equal(found, [2.835e6, 2.501e6])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wind": None}, "wind takes real numbers, not None"),
        ({"theta": [290.0, None]}, "theta takes real numbers"),
        ({"z0m": roughness.Charnock()}, "not a Charnock; `solve_fluxes` and `coare35` take"),
        ({"z0h": roughness.Andreas()}, "take this model as `z0h=`"),
        ({"u": 3.0}, r"solve_bulk\(\) got an unexpected keyword argument 'u'"),
    ],
)
def test_a_wrong_argument_is_named(change, message):
    with pytest.raises(TypeError, match=message):
        jaxsl.solve_bulk(DYER, **AIR | change)


def test_the_obukhov_length_of_numpy_scales_stays_in_float64():
    s = jax.device_get(jaxsl.solve_bulk(DYER, **AIR))
    with jax.enable_x64(False):
        length = dataclasses.replace(s, inv_obukhov_length=np.array([0.1, 0])).obukhov_length
    assert length.dtype == np.float64 and list(length) == [10, np.inf]


@pytest.mark.parametrize(("given", "kind"), [(True, "a number"), ("on", "the text 'on'")])
def test_every_solver_names_a_gustiness_of_the_wrong_kind(given, kind):
    sea = {"wind": 5, "temperature": 290, "relative_humidity": 0.8, "sea_temperature": 291}
    calls = [
        (jaxsl.solve_prescribed_flux, SITE | {"closure": DYER, "wind": 5, "wtheta": 0.1}),
        (jaxsl.solve_fluxes, AIR | {"closure": DYER}),
        *((scheme, sea) for scheme in (jaxsl.coare35, jaxsl.coare36, jaxsl.ecmwf, jaxsl.ncar)),
    ]
    for solver, arguments in calls:
        with pytest.raises(TypeError, match=f"gustiness .*Gustiness.*not {kind}"):
            solver(gustiness=given, **arguments)

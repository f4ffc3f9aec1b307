"""Every function keeps its precision, has right gradients and isolates its bad points."""

import functools

import jax
import numpy as np
import pytest

import jaxsl
from jaxsl import ekman, physics, turbulence
from jaxsl.papers import hansen, monin, obukhov, yamamoto

pytestmark = pytest.mark.float64

DYER, HANSEN = jaxsl.closure("dyer1974"), jaxsl.closure("hansen1977")
FLUXES = {"ustar": 0.3, "wtheta": -0.02, "theta": 290}
LAYER = {"eddy_viscosity": 5, "coriolis": -1e-4}
LEVELS = {"z1": 0.5, "z2": 2, "wind1": 2, "wind2": 3, "vapour1": 0.012, "vapour2": 0.01}
DEACON = {"b": -0.1, "delta": 1.1, "theta": 290}
TOWER = {"z": [1, 2, 4, 8], "wind": [2, 2.5, 3.2, 4.2], "theta": [280, 281, 282.5, 284.1]}
RUNS = {"z": [[1, 2, 4]], "shear": [[1, 0.4, 0.19], [1, 0.6, 0.33]]}

# Each case ends with a value of its first argument that is out of range.
CASES = [
    (physics.obukhov_length, FLUXES, -1),
    (physics.inv_obukhov_length, FLUXES, -1),
    (physics.gradient_richardson, {"theta": 290, "shear": 0.1, "theta_gradient": 0.02}, 17),
    (physics.flux_richardson, FLUXES | {"shear": 0.1}, -1),
    (physics.bulk_richardson, {"wind": 3, "theta": 290, "theta_surface": 280, "z": 5}, -1),
    (physics.layer_gradients, TOWER, -1),
    (physics.reynolds_number, {"speed": 3, "length": 2}, -1),
    (physics.shear_stress, {"viscosity": 3, "shear": 0.1, "density": 1.2}, -1),
    (physics.friction_velocity, {"uw": -0.1, "vw": 0.02}, np.inf),
    (physics.mixing_length, {"z": 3, "d": 1}, 0),
    (physics.mixing_length_viscosity, {"length": 3, "shear": -0.1}, -1),
    (physics.tke_viscosity, {"tke": 3, "length": 2}, -1),
    (physics.log_wind, {"z0m": 0.1, "z": 3, "ustar": 0.3}, 0),
    (physics.drag_coefficient, {"z0m": 0.1, "z": 3}, 4),
    (physics.roughness_length, {"drag_coefficient": 0.003, "z": 3}, 0),
    (ekman.coriolis_parameter, {"latitude": 40}, 91),
    (ekman.geostrophic_wind, {"coriolis": 1e-4, "dp_dx": 1e-3, "dp_dy": 2e-3, "density": 1}, 0),
    (ekman.spiral, {"coriolis": 0} | LAYER | {"z": 100, "ug": 8, "vg": 1}, 0),
    (ekman.transport, LAYER | {"ug": 8, "vg": 1}, 0),
    (ekman.pumping, LAYER | {"vorticity": 1e-5}, -1),
    (ekman.spin_down_time, LAYER | {"height": 7000}, -1),
    (obukhov.stability_factor, {"ri_cr": 0.2, "ri": 0.1}, 0),
    (obukhov.scaled_wind, {"xi": -0.4}, 0),
    (obukhov.richardson_profile, {"z": 3, "inv_obukhov_length": 0.01, "alpha": 1.2}, -1),
    (obukhov.limiting_viscosity, FLUXES, -1),
    (obukhov.limiting_gradient, FLUXES, -1),
    (obukhov.free_convection_viscosity, {"wtheta": 0.1, "z": 30, "theta": 290}, -1),
    (obukhov.energy_balance, {"length": 2, "shear": 1, "theta_gradient": 1, "theta": 290}, 0),
    (yamamoto.wind_profile, {"ustar": 0.3, "z": 3, "z0m": 0.01} | DEACON, 0.01),
    (yamamoto.solve_two_levels, LEVELS | DEACON, 3),
    (yamamoto.thornthwaite_holzman, LEVELS, 3),
    (yamamoto.constant_stress, {"ri": 0.1, "z": 2, "shear": 0.3}, 0.2),
    (yamamoto.eddy_viscosity, {"z": 2, "ri": 0.1, "shear": 0.3}, -1),
    (yamamoto.fit_power_law, {"z": TOWER["z"], "theta": [280, 283, 284, 289]}, 0),
    (yamamoto.fit_sigmas, RUNS | {"ri": [[-0.02, -0.06, -0.15], [0.02, 0.06, 0.1]]}, 0),
    (functools.partial(hansen.layer_beta, HANSEN), {"z1": 1, "z2": 4, "inv_obukhov_length": 1}, -1),
    (functools.partial(hansen.energy_surplus, HANSEN), {"zeta": 2}, np.inf),
    (hansen.observed_beta, {"ri": 0.1, "zeta": 0.3}, 0),
    (hansen.three_levels, TOWER, 1),
    (hansen.fit_parabola, {"ri": [0.1, 0.2, 0.4, 0.7], "zeta": [0.9, 0.5, 3, 8]}, 0),
    (monin.scales, FLUXES, 0),
    (functools.partial(monin.universal_profile, DYER), {"zeta": -2}, 0),
    (functools.partial(monin.universal_slope, DYER), {"zeta": -2}, 0),
    (turbulence.moments, {"zi_over_z": 50, "zeta": -0.3}, 0),
    (
        functools.partial(turbulence.dissipation, HANSEN),
        {"inv_obukhov_length": 0.1, "z": 3, "ustar": 0.3, "theta_star": 0.1},
        10,
    ),
    (functools.partial(turbulence.model_spectra, HANSEN), {"zeta": -0.3, "n": 0.3}, 20),
    (functools.partial(turbulence.inertial_limits, DYER), {"tolerance": 0.2, "zeta": 0.3}, 1),
    (turbulence.kolmogorov_spectrum, {"wavenumber": 2, "dissipation": 0.1}, 0),
    (turbulence.enstrophy_spectrum, {"wavenumber": 2, "enstrophy_flux": 0.1}, 0),
]


def name_of(value):
    return getattr(value, "func", value).__name__ if callable(value) else ""


@pytest.mark.parametrize(("function", "good", "bad"), CASES, ids=name_of)
def test_contract(function, good, bad):
    good = {name: np.array(value, float) for name, value in good.items()}
    first = next(iter(good))
    # The good point, the bad one and a missing one. They share the other arguments.
    given = good | {first: np.stack([good[first], bad + 0 * good[first], np.nan * good[first]])}

    def evaluate(arguments):
        return [leaf for leaf in jax.tree.leaves(function(**arguments)) if leaf.dtype != np.int8]

    def good_total(results):
        return sum(np.asarray(leaf)[0].sum() for leaf in results)

    narrow = jax.eval_shape(evaluate, jax.tree.map(np.float32, given))
    assert all(leaf.dtype == np.float32 for leaf in narrow)

    def with_gradient(arguments):
        results, pull_back = jax.vjp(evaluate, arguments)
        return results, pull_back([np.ones(leaf.shape) for leaf in results])[0]

    # Pointwise formulas are quicker one operation at a time, since they share the compiled ones.
    if good[first].ndim or function is yamamoto.solve_two_levels:
        program = jax.jit(with_gradient).lower(given).compile({"xla_backend_optimization_level": 0})
        (results, gradient), again = program(given), lambda arguments: program(arguments)[0]
    else:
        (results, gradient), again = jax.disable_jit()(with_gradient)(given), evaluate
    for leaf in map(np.asarray, results):
        assert np.isfinite(leaf[0]).all() and np.isnan(leaf[1:]).all()
    assert not np.asarray(gradient[first])[1:].any()

    random = np.random.default_rng(0)
    for name, value in good.items():
        step = 1e-7 * value * random.uniform(0.5, 1, value.shape)
        with jax.disable_jit(again is evaluate):
            up, down = (good_total(again(given | {name: given[name] + s})) for s in (step, -step))
        change = np.sum(np.asarray(gradient[name]) * step)
        assert change == pytest.approx((up - down) / 2, rel=1e-4, abs=1e-13), name


@pytest.mark.parametrize(
    ("function", "arguments"),
    [(case[0].func, case[1]) for case in CASES if isinstance(case[0], functools.partial)]
    + [
        (function, {"zeta": 0.3})
        for function in (hansen.local_beta, turbulence.phi_dissipation, turbulence.spectral_peaks)
    ],
    ids=name_of,
)
def test_a_presets_name_and_numpy_scalars_serve(function, arguments):
    scalars = {name: np.float64(value) for name, value in arguments.items()}
    with jax.disable_jit():
        named, expected = function("hansen1977", **scalars), function(HANSEN, **arguments)
    np.testing.assert_allclose(named, expected, rtol=1e-12)

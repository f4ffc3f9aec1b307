"""A point's answer does not depend on how its array reaches the solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from bench.roots import CONFIGURATIONS, calm_sunny_sea, changes, disagreements, land
from bench.scan import land_roots
from bench.workload import solve, workload
from jaxsl import neural

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly")]

DYER = jaxsl.closure("dyer1974")
NIGHT = jaxsl.closure("holtslag_debruin1988")


def assert_same(found, expected, rtol=1e-9):
    np.testing.assert_array_equal(np.ravel(found.status), np.ravel(expected.status))
    np.testing.assert_allclose(np.ravel(found.zeta), np.ravel(expected.zeta), rtol)


@pytest.mark.parametrize("name", CONFIGURATIONS)
@pytest.mark.long
def test_the_root_is_the_scans_nearest_in_long_and_short_arrays(name):
    solver, scan = CONFIGURATIONS[name]
    inputs, count = (calm_sunny_sea(404), 120) if "coare" in name else (land(404, wet=True), 404)
    solved = jax.device_get(solver(inputs))
    wrong, several = disagreements(scan, inputs, solved, range(count))
    assert wrong == [] and several >= 3
    assert changes(solver, inputs, solved, count=4) == 0


@pytest.mark.long
def test_gusts_over_fixed_roughness_match_the_scan(dtype):
    inputs = {name: x.astype(dtype) for name, x in land(300).items() if name != "z_q"}
    solved = jax.device_get(jaxsl.solve_fluxes(DYER, gustiness=jaxsl.Gustiness(), **inputs))
    inputs = {name: np.float64(x) for name, x in inputs.items()} | {"z_q": inputs["z_theta"]}
    scan = functools.partial(land_roots, "dyer1974", gusts=True)
    assert disagreements(scan, inputs, solved, range(300))[0] == []


def test_close_pairs_and_near_ties_of_roots_over_wet_fields():
    """Two of the first point's roots lie within one long stride; the second's nearly mirror."""
    solve, scan = CONFIGURATIONS["Beljaars-Holtslag, gusts, `Zilitinkevich`"]
    inputs = {name: x[[1854, 173640]] for name, x in land(1_000_000, wet=True).items()}
    assert disagreements(scan, inputs, solve(inputs), range(2)) == ([], 2)


@pytest.mark.long
def test_nested_maps_over_points_and_closures_make_one_call():
    inputs, slopes = workload(600, hard_share=0.5), np.array([0.7, 1.0, 1.4])

    def mapped(slopes, inputs):
        of_point = jax.vmap(jax.vmap(solve, (None, 0)), (None, 1))
        return jax.vmap(lambda a: of_point(NIGHT.replace(a_m=a), inputs))(slopes)

    table = {name: x.reshape(20, 30).T for name, x in inputs.items()}
    assert "f64[3,20,30]" in next(
        line
        for line in str(jax.make_jaxpr(mapped)(slopes, table)).split("\n")
        if "= solve_p" in line
    )
    found = jax.jit(mapped)(slopes, table)
    for i, slope in enumerate(slopes):
        assert_same(
            jax.tree.map(lambda x, i=i: x[i], found), solve(NIGHT.replace(a_m=slope), inputs)
        )


@pytest.mark.long
def test_a_program_exported_for_any_size_searches_too():
    inputs = workload(900, hard_share=0.6)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float64)
    zeta = jax.jit(lambda x: solve(NIGHT, x).zeta)
    program = jax.export.export(zeta)(dict.fromkeys(inputs, shape))
    np.testing.assert_allclose(program.call(inputs), zeta(inputs), 1e-9)


def test_summed_gradients_in_constants_under_vmap_and_to_second_order():
    wind = np.linspace(3, 9, 7)

    def total(beta_m):
        air = {"theta": 290.0, "theta_surface": 289.0, "z": 10.0, "z0m": 0.1}
        return jaxsl.solve_bulk(DYER.replace(beta_m=beta_m), wind=wind, **air).ustar.sum()

    def expected(beta_m):
        """Log-linear profiles give a quadratic in zeta."""
        log, ri, b = np.log(100), 9.81 * 10 / (290 * wind**2), 0.99 * beta_m
        square, linear = 4.95 - ri * b * b, log - 2 * ri * log * b
        zeta = (np.sqrt(linear**2 + 4 * square * ri * log**2) - linear) / (2 * square)
        return (0.4 * wind / (log + b * zeta)).sum()

    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(total))))(np.array([5.0, 6.0]))
    for i, beta in enumerate((5.0, 6.0)):
        low, middle, high = (expected(beta + step) for step in (-1e-3, 0, 1e-3))
        np.testing.assert_allclose(first[i], (high - low) / 2e-3, 1e-6)
        np.testing.assert_allclose(second[i], (high - 2 * middle + low) / 1e-6, 1e-4)


@pytest.mark.long
def test_reverse_mode_in_blocks_gives_the_sums_of_differences():
    """The last block overlaps, and the height is broadcast along one axis."""
    inputs = {name: x.reshape(7, -1) for name, x in workload(70_007).items()}
    dyer, z = jaxsl.closure("dyer1974"), np.linspace(8, 10, 7)[:, None]

    def fluxes(gamma_m, z, wind):
        given = inputs | {"wind": wind}
        return jaxsl.solve_bulk(dyer.replace(gamma_m=gamma_m), z=z, **given).wtheta

    at = [16.0, z, inputs["wind"]]
    found = jax.jit(jax.grad(lambda *x: fluxes(*x).sum(), (0, 1, 2)))(*at)
    for index, axes in enumerate([(0, 1), 1, ()]):
        up, down = ([x + h * (i == index) for i, x in enumerate(at)] for h in (1e-5, -1e-5))
        expected = np.sum((fluxes(*up) - fluxes(*down)) / 2e-5, axes)
        np.testing.assert_allclose(np.squeeze(found[index]), expected, 1e-6, 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_prescribed_flux_has_the_cubics_least_root_up_to_the_limit(dtype):
    """Under phi = 1 + 5 zeta, zeta = target (ln(z/z0) + 5 zeta (1 - z0/z))^3."""
    log, slope = np.log(100), 5 * 0.99
    shares = np.r_[np.linspace(0.001, 0.999, 400), 1.001, 2]
    targets = shares * 4 / (27 * slope * log**2)
    cubics = (t * np.polynomial.Polynomial([log, slope]) ** 3 - [0, 1] for t in targets[:-2])
    expected = [np.sort(cubic.roots().real)[1] for cubic in cubics]

    def solved(wtheta):
        air = {"wind": dtype(5), "theta": dtype(290), "z": 10.0, "z0m": 0.1}
        return jaxsl.solve_prescribed_flux("dyer1974", wtheta=wtheta, **air)

    found = jax.vmap(solved)((-targets * 0.4**2 * 5**3 * 290 / (9.81 * 10)).astype(dtype))
    np.testing.assert_allclose(found.zeta[:-2], expected, 1e-9 if dtype == np.float64 else 1e-4)
    assert list(found.status[-3:]) == [jaxsl.Status.OK, *[jaxsl.Status.NO_SOLUTION] * 2]


def test_a_bulk_richardson_number_stands_for_the_surface_temperature():
    ri, log = np.array([0.0, 0.05, 0.15, 0.3, np.nan, 9999]), np.log(100)
    s = jaxsl.solve_bulk(DYER, wind=5, theta=290, richardson=ri, z=10, z0m=0.1)
    assert list(s.status) == [0, 0, 0, 1, 4, 5]
    zeta = ri[:3] * log / (1 - 4.95 * ri[:3])
    np.testing.assert_allclose(s.zeta[:3], zeta, 1e-12)
    np.testing.assert_allclose(s.ustar[:3], 2 / (log + 4.95 * zeta), 1e-12)
    with pytest.raises(TypeError, match="either"):
        jaxsl.solve_bulk(DYER, wind=5, theta=290, theta_surface=288, richardson=0.1, z=10, z0m=0.1)


@pytest.mark.long
def test_a_closure_takes_features_for_a_whole_batch():
    closure = neural.closure(learn="stable", features={"height": (10.0, 5.0)}, neutral=True)
    closure = jax.tree.map(lambda x: x + 0.05 if np.ndim(x) else x, closure)
    rows, wind = np.array([[2.0], [np.nan], [20.0]]), np.array([3.0, 3.0, 3.0])
    air = {"theta": 290.0, "theta_surface": 289.0, "z": 10.0, "z0m": 0.1}

    def outputs(closure, wind):
        s = jaxsl.solve_bulk(closure, wind=wind, **air)
        return jnp.stack([s.ustar, closure.layer_h(0.5, 0.01), closure.zeta(0.05)], -1)

    batch = outputs(closure.with_features(rows), wind)
    each = [outputs(closure.with_features(row), 3.0) for row in rows]
    np.testing.assert_allclose(batch, each, 1e-8)
    assert (np.ptp(batch, axis=0) > 1e-5).all()
    with pytest.raises(jaxsl.InputError, match="features"):
        closure.with_features(np.ones((3, 2)))


@pytest.mark.parametrize("fill", [9999.0, 1e20, 9.97e36])
def test_a_fill_value_in_any_input_is_invalid_and_spoils_no_gradient(fill):
    good = {name: np.float32(x[0]) for name, x in land(1).items()} | {"wind": 6.0, "pressure": 1e5}
    good |= {"d": 0.1, "u_surface": 0.1, "z0q": 1e-4}
    inputs = {name: np.full(len(good) + 1, x, np.float32) for name, x in good.items()}
    clean = {name: x.copy() for name, x in inputs.items()}
    for i, x in enumerate(inputs.values(), 1):
        x[i] = fill
    slope, status = first_points_slope(DYER, inputs)
    assert list(status) == [0] + [jaxsl.Status.INVALID] * len(good)
    np.testing.assert_equal(*map(jax.tree.leaves, (slope, first_points_slope(DYER, clean)[0])))


@jax.jit
def first_points_slope(closure, inputs):
    def first(closure):
        s = jaxsl.solve_fluxes(closure, gustiness=jaxsl.Gustiness(), **inputs)
        return s.ustar[0], s.status

    return jax.grad(first, has_aux=True)(closure)

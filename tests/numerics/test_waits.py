"""What keeps the waits short, the plain path that checks it, and JAX's stricter modes."""

import os
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxsl
from bench.roots import calm_sunny_sea
from bench.workload import solve, workload
from jaxsl._numerics.fusion import fused
from jaxsl.cli import _cache

pytestmark = pytest.mark.usefixtures("compile_quickly")

WIND = jax.ShapeDtypeStruct((1000,), np.float32)
SEA = {"temperature": 298.0, "relative_humidity": 0.8, "sea_temperature": 300.0}
HEATED = {"theta": 290.0, "wtheta": 0.1, "z": 10.0, "z0m": 0.1}
OWN_PRIMITIVES = {"solve_points", "fused", "cut", "linear_at_points", "unvmap_any"}


def sea(wind, **options):
    return jaxsl.coare35(wind=wind, **SEA, **options)


def bulk(wind):
    return jaxsl.solve_bulk("dyer1974", wind=wind, theta=290, theta_surface=292, z=10, z0m=0.1)


def primitives(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for inner in jaxprs_in_params(eqn.params):
            yield from primitives(inner)


@pytest.fixture
def compilations():
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_the_size_of_coare_does_not_creep_back():
    """Both budgets are a tenth above the count. The stages must also stay fused."""
    with jax.enable_x64(False):
        text = jax.jit(sea).lower(WIND).as_text()
        with jaxsl.plain_jax():
            equations = len(list(primitives(jax.make_jaxpr(sea)(WIND).jaxpr)))
    assert text.count("stablehlo.") < 10_200 and equations < 10_400
    assert len(re.findall(r"reducer\(%\w+: tensor<f32>", text)) >= 7


def test_a_fused_function_gives_all_its_results_under_any_mapping(dtype):
    def function(x, y, scale):
        return {"sum": x + scale * y, "sign": x > y, "shared": 2 * scale, "single": y.astype("f4")}

    x, y = np.arange(3, dtype=dtype), np.linspace(0, 2, 5, dtype=dtype)
    inner = jax.vmap(lambda *point: fused(function, *point), (None, 0, None))
    found = jax.jit(jax.vmap(inner, (0, None, None)))(x, y, dtype(3))
    for name, expected in function(x[:, None], y, dtype(3)).items():
        np.testing.assert_array_equal(found[name], np.broadcast_to(expected, (3, 5)), strict=True)


@pytest.mark.long
def test_the_plain_path_has_no_primitive_of_ours_and_the_same_answers():
    dtype = np.float32
    inputs, hard = (jax.tree.map(dtype, x) for x in (calm_sunny_sea(300), workload(300, 0.5)))

    def slope(closure):
        return jax.grad(lambda c: jnp.nansum(solve(c, hard).wtheta))(closure).kappa

    closure = jaxsl.closure("dyer1974")
    tuned = jaxsl.coare35(**inputs), jax.jit(slope)(closure)
    assert "solve_points" in primitives(jax.make_jaxpr(slope)(closure).jaxpr)
    with jaxsl.plain_jax():
        traced = jax.jit(lambda x, c: (jaxsl.coare35(**x), slope(c))).trace(inputs, closure)
        assert not OWN_PRIMITIVES & set(primitives(traced.jaxpr.jaxpr))
        plain = traced.lower().compile()(inputs, closure)
    np.testing.assert_array_equal(tuned[0].status, plain[0].status)
    rtol = 1e-4
    np.testing.assert_allclose(tuned[0].latent_heat_flux, plain[0].latent_heat_flux, rtol, 0.01)
    np.testing.assert_allclose(tuned[1], plain[1], rtol)


def test_a_new_length_compiles_nothing(compilations):
    winds = np.linspace(1, 9, 70_000, dtype=np.float32)
    whole = np.asarray(bulk(winds).ustar)
    bulk(winds[:2])
    assert compilations
    compilations.clear()
    for shape in ((3,), (1024,), (1025,), (7, 300), (40_001,)):
        part = winds[: np.prod(shape)].reshape(shape)
        for given in (part, jax.device_put(part)):
            found = bulk(given).ustar
            assert isinstance(found, jax.Array) and found.shape == shape
            np.testing.assert_allclose(np.ravel(np.asarray(found)), whole[: part.size], 1e-6)
    assert not compilations
    air = {"wind": 5, "theta": 290, "theta_surface": 292, "z": 10, "z0m": 0.1}
    assert jaxsl.solve_bulk("dyer1974", **air, guess=bulk(winds[:2])).ustar.shape == ()


def branches_on_data(text):
    """The choice of a platform is a `case` on a constant, or on the result of such a `case`."""
    constants, branches = set(), []
    for result, op, index in re.findall(r'(%\w+)(?::\d+)? = "?([\w.]+)(?:"\(([^)]*))?', text):
        is_case = op == "stablehlo.case"
        if is_case and index not in constants:
            branches.append(index)
        # Functions reuse each other's names, so only a name's latest value counts.
        if op == "stablehlo.constant" or (is_case and index in constants):
            constants.add(result)
        else:
            constants.discard(result)
    return branches


def test_steps_leave_no_loop_or_branch_on_an_accelerator():
    def one_step(wind):
        return sea(wind, guess=sea(wind, steps=3), steps=1).stress

    with jax.enable_x64(False):
        text = jax.jit(one_step).trace(WIND).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" not in text and not branches_on_data(text)
    choice = jax.jit(lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x))
    assert branches_on_data(choice.lower(WIND).as_text())


@pytest.mark.long
def test_float32_exports_for_any_size_and_two_platforms_in_the_strict_modes():
    size = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float32)
    wind = np.linspace(1, 9, 5, dtype=np.float32)

    def fluxes(wind):
        return jaxsl.ncar(wind=wind, **SEA), bulk(wind)

    with jax.enable_x64(False):
        with jax.numpy_dtype_promotion("strict"):
            program = jax.export.export(jax.jit(fluxes), platforms=["cpu", "cuda"])(size)
        with jax.checking_leaks():
            jax.eval_shape(
                lambda x: jaxsl.solve_prescribed_flux("dyer1974", wind=x, **HEATED), WIND
            )
        pytest.importorskip("flatbuffers")
        found = jax.export.deserialize(program.serialize()).call(wind)
        assert isinstance(found[0], jaxsl.Fluxes)
        np.testing.assert_allclose(found[1].ustar, bulk(wind).ustar, 1e-6)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_the_warm_layer_traces_on_a_mesh(kind):
    mesh = jax.make_mesh((1,), ("x",), axis_types=(getattr(jax.sharding.AxisType, kind),))
    sky = {"shortwave": 600.0, "longwave": 400.0, "latitude": 0.0, "longitude": 0.0, "sea_depth": 5}

    def warming(wind):
        day = np.float32([[80.3], [80.4]])
        return jaxsl.warm_layer.scan(day=day, wind=wind[None], steps=2, **sky, **SEA).correction[-1]

    if kind == "Auto":
        warming = jax.shard_map(warming, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    with jax.set_mesh(mesh):
        wind = jax.device_put(np.full(4, 3, np.float32), jax.P("x"))
        assert jax.eval_shape(warming, wind).shape == (4,)


def test_networks_multiply_in_full_precision():
    phi = jax.jit(lambda closure, zeta: closure.phi_m(zeta))
    lines = phi.lower(jaxsl.neural.closure("dyer1974"), WIND).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_the_cache_drops_its_oldest_entries_and_those_that_jax_cannot_read(tmp_path):
    for age, name in enumerate(["jit_f-1-cache", "jit_g-2-cache", "jit_h-3-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    _cache.trim(tmp_path, most_bytes=250)
    with warnings.catch_warnings():
        shown = []
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_: shown.append(str(message))
        _cache.heal_on_failure(tmp_path)
        for text in ("Error reading persistent compilation cache entry for 'jit_f': cut", "other"):
            warnings.warn(text, stacklevel=1)
    assert shown == ["other"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["jit_g-2-cache", "notes"]


@pytest.mark.long
def test_the_bench_command_checks_and_times_and_keeps_its_deadline(run_cli):
    status, output, _ = run_cli("bench", "copy", "--points", 1000)
    assert status == 0 and re.search(r"a plain copy +0 ", output)
    status, output, _ = run_cli("bench", "--minutes", 0, "--json")
    assert status == 1 and "the time ran out" in output
    assert "no row 'gpu'" in run_cli("bench", "gpu")[2]

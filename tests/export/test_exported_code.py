"""Exported solvers are compiled, run, and compared with jaxsl's own."""

import ctypes
import dataclasses
import re
import subprocess
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from manual import blocks

import jaxsl
from bench import export as bench
from bench.export import COMPILERS, TOLERANCES, Host, build, errors, with_random_weights
from jaxsl import InputError, Status, export

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly", "compilers")]

ROOT = Path(__file__).parents[2]
FIT = ROOT / "tests/io/samples/fit_format_2.json"
HOSTS = (
    "ustar theta_star q_star zeta stress sensible_heat_flux latent_heat_flux drag_coefficient "
    "heat_coefficient moisture_coefficient speed"
)
AIR = {"wind": (0.02, 40, "log"), "theta": (280, 300), "theta_surface": (275, 305)}
GROUND = {"z0m": (1e-5, 0.5, "log"), "z0h": (1e-6, 0.1, "log")}
DRY = AIR | {"z": (2, 100, "log"), "z_theta": (2, 100, "log")} | GROUND
MOIST = AIR | {"q": (0, 0.01), "q_surface": (0, 0.02), "pressure": (7e4, 1e5), "z": (10, 50)}
MOIST |= GROUND | {"boundary_layer_height": (100, 2000)}
SEA = {"wind": (0.1, 30), "temperature": (280, 300), "relative_humidity": (0.5, 1)}
SEA |= {"sea_temperature": (280, 300), "pressure": (9.8e4, 1.03e5), "z": (5, 30)}
SEA |= {"z_theta": (2, 30), "latitude": (-80, 80)}
SKY = {"shortwave": (0, 900), "longwave": (250, 420)}
USUAL = {bench.balance: np.float32, bench.slope: np.float32}
RARE = [pytest.mark.long, pytest.mark.exhaustive]


def assert_agrees(paths, routine, given, expected, dtype=np.float64):
    for path in paths:
        host = Host(path, routine, list(given.values()), expected)
        wrong, worst = errors(host.run(), expected)
        assert wrong == 0 and worst < TOLERANCES[dtype]
        stem = "jaxsl" if "_closure" in path.read_text("utf-8") or path.suffix == ".c" else routine
        assert getattr(host.library, f"{stem}_self_test")() == 0


def for_a_host(f, closure, *more):
    screen, mast = f.at_height(closure, z=2.0), f.at_height(closure, z=10.0)
    values = [getattr(f, name) for name in (*HOSTS.split(), *more)]
    return [*values, screen.theta, screen.q, mast.wind, f.status]


def assert_dry_agrees(closure, paths):
    given = bench.points(DRY, np.float64)
    given["wind"][70:80], given["theta_surface"][75:85] = 0, given["theta"][75:85]  # calm, neutral
    s = jaxsl.solve_bulk(closure, **given)
    assert_agrees(paths, "jaxsl_fluxes", given, [s.ustar, s.theta_star, s.zeta, s.status])


class Root(jaxsl.Side):
    slope: float

    def phi(self, zeta):
        return (1 + 2 * self.slope * zeta) ** 0.5


OTHERS = {
    "capped": lambda: jaxsl.closure("businger1971", zeta_cap=1.0),
    "own side": lambda: jaxsl.Closure(jaxsl.sides.Dyer(), Root(5.0)),
    "network": lambda: with_random_weights(jaxsl.neural.closure("dyer1974")),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [*jaxsl.closure_names(), *OTHERS])
def test_both_languages_agree_with_solve_bulk(name, tmp_path):
    closure = OTHERS[name]() if name in OTHERS else jaxsl.closure(name)
    assert_dry_agrees(closure, [export(closure, tmp_path / f"closure{x}") for x in COMPILERS])


@pytest.mark.parametrize(
    ("function", "dtype"),
    [
        pytest.param(
            function, dtype, marks=pytest.mark.long if USUAL.get(function) is dtype else RARE
        )
        for function in bench.CASES
        for dtype in TOLERANCES
    ],
)
def test_a_function_of_jaxsl_agrees_on_points_that_were_no_examples(function, dtype, tmp_path):
    for _, _, (wrong, worst) in bench.compare(function, dtype, tmp_path):
        assert wrong == 0 and worst < TOLERANCES[dtype]


@pytest.fixture(scope="module")
def dyer(tmp_path_factory, compile_module_quickly):
    """Dyer's closure with a learned roughness, in each language."""
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("dyer")
    start = jaxsl.neural.Roughness({"a */": (3, 2), "b": (0, 1), "c": (0, 1)}, width=5, depth=2)
    arrays = [x + random.normal(size=(3, *x.shape)) for x in start.network.arrays]
    roughness = eqx.tree_at(lambda tree: tree.network.arrays, start, arrays)
    name = 'Süd */ x /* ??/\n#error\r\nend module &\u2028,=1+1;"@A1" {{ p }} ' + "y" * 300 + "\\"
    closure = jaxsl.Closure(jaxsl.sides.Dyer(), jaxsl.sides.LogLinear(), name=name)
    scheme = jaxsl.neural.Scheme(closure, roughness)
    with jax.enable_x64(False):  # The file is in double precision whatever the caller's.
        return scheme, [export(scheme, folder / f"closure{x}") for x in COMPILERS]


def test_the_ready_routines_agree_with_the_solvers(dyer):
    scheme, paths = dyer
    assert_dry_agrees(scheme.closure, paths)
    air = bench.points(MOIST, np.float64)
    given, gusts = (
        dict(air),
        jaxsl.Gustiness(boundary_layer_height=air.pop("boundary_layer_height")),
    )
    fluxes = jaxsl.solve_fluxes(scheme.closure, gustiness=gusts, **air)
    assert_agrees(paths, "jaxsl_surface_layer", given, for_a_host(fluxes, scheme.closure))


# These call each function under its released name and signature.
CALLERS = {
    ".c": """#include "closure.c"
void functions(double x, double *y) {
    y[0] = jaxsl_phi_m(x), y[1] = jaxsl_phi_h(x), y[2] = jaxsl_psi_m(x), y[3] = jaxsl_psi_h(x);
    y[4] = JAXSL_INVALID;
}
""",
    ".f90": """include "closure.f90"
subroutine functions(x, y) bind(c)
  use iso_c_binding
  use jaxsl_closure
  real(c_double), value :: x
  real(c_double) :: y(5)
  y = [jaxsl_phi_m(zeta=x), jaxsl_phi_h([x]), jaxsl_psi_m(x), jaxsl_psi_h(x), 1d0 * JAXSL_INVALID]
end subroutine
""",
}


@pytest.mark.parametrize("suffix", COMPILERS)
def test_the_released_names_give_the_textbooks_values(dyer, suffix):
    scheme, (path, _) = dyer
    (caller := path.with_name(f"caller{suffix}")).write_text(CALLERS[suffix])
    build(caller, "-cpp", "-fPIC", "-shared", "-o", f"{caller}.so")
    code, y, pair = ctypes.CDLL(f"{caller}.so"), (ctypes.c_double * 5)(), (ctypes.c_double * 2)()
    ends = [ctypes.byref(pair, offset) for offset in (0, 8)]

    code.functions(ctypes.c_double(-5), y)  # Paulson's x is 3 here.
    psi_m = 2 * np.log(2) + np.log(5) - 2 * np.arctan(3) + np.pi / 2
    assert list(y) == pytest.approx([1 / 3, 1 / 9, psi_m, 2 * np.log(5), 5], rel=1e-12)
    code.functions(ctypes.c_double(np.inf), y)
    assert np.isnan(y[:4]).all()

    # With z0h = z0m, Dyer's stable side has ustar = kappa U (1 - 5 Ri (1 - z0/z))/ln(z/z0).
    assert code.jaxsl_bulk(*map(ctypes.c_double, (5, 290, 288, 10, 0.1, 0.1)), *ends) == Status.OK
    factor = 0.4 * (1 - 5 * 0.99 * 9.81 * 10 * 2 / (290 * 25)) / np.log(100)
    assert list(pair) == pytest.approx([5 * factor, 2 * factor], rel=1e-8)

    for features in np.vstack(
        [np.random.default_rng(1).normal(0, 3, (20, 3)), [np.nan, np.inf, 1]]
    ):
        code.jaxsl_roughness(features.ctypes.data_as(ctypes.c_void_p), *ends)
        np.testing.assert_allclose(list(pair), scheme.roughness.lengths(features), 1e-12)


def test_the_self_test_runs_alone_and_notices_a_changed_constant(dyer, tmp_path):
    text, path = dyer[1][0].read_text("utf-8"), tmp_path / "closure.c"
    assert re.search(r"static void solve_fluxes_\d+\(", text) and "unstable_gamma_m * " in text
    for expected, kappa in enumerate(("0.4", "0.401")):
        path.write_text(text.replace("kappa = 0.4;", f"kappa = {kappa};"), "utf-8")
        build(path, "-DJAXSL_MAIN", "-o", "check")
        assert subprocess.run([tmp_path / "check"], capture_output=True).returncode == expected


def test_a_closures_name_stays_a_comment(dyer, tmp_path):
    scheme, paths = dyer
    with pytest.raises(InputError, match="a table cannot hold a learned roughness"):
        export(scheme, tmp_path / "odd.csv")
    for path in (*paths, export(scheme, tmp_path / "odd.csv", closure_only=True)):
        text = path.read_text("utf-8")
        assert "Süd" in text and not any(part in text for part in ("/*", "??/", "\\\n", ",="))
        own = [line for line in text.splitlines() if re.search("Süd|#error|yyy|@A1", line)]
        assert all(line.startswith(("// ", "! ", "# ")) for line in own)


@pytest.mark.parametrize(
    ("name", "offload"),
    [
        pytest.param("ncar", "openacc", marks=pytest.mark.long),
        *(pytest.param(name, "openmp", marks=RARE) for name in ("coare35", "coare36", "ecmwf")),
    ],
)
def test_a_sea_scheme_for_a_device_has_no_open_loop(name, offload, tmp_path, run_cli):
    # NCAR's heat transfer jumps at neutral. A root on the jump has no digits in single precision.
    ranges, options = (SEA, []) if name == "ncar" else (SEA | SKY, ["--single"])
    path, given = tmp_path / "sea.f90", bench.points(ranges, np.float32 if options else np.float64)
    assert run_cli("export", name, path, *options, "--steps", 4, "--offload", offload)[0] == 0
    assert not re.search(r"(?m)^ *(do|do while.*)$", path.read_text())
    build(path, f"-f{offload}", "-c")
    closure = {"ncar": "dyer1974", "ecmwf": "beljaars_holtslag1991"}.get(name, "coare35")
    expected = for_a_host(getattr(jaxsl, name)(**given, steps=4), closure, "theta_surface")
    # The solvers take fixed steps in float32, whatever the precision of their arguments.
    assert_agrees([path], f"jaxsl_{name}", given, expected, np.float32)


@pytest.mark.parametrize("offload", ["openacc", "openmp"])
def test_a_device_loop_may_call_the_marked_routines(offload, tmp_path):
    def function(x):
        return jax.jit(lambda x: jnp.tanh(jnp.arange(9.0) * x).max())(x)

    path = export(function, tmp_path / "f.f90", examples={"x": [0.1, 0.2]}, offload=offload)
    loop = {"openacc": "!$acc parallel loop", "openmp": "!$omp target teams distribute"}[offload]
    (host := tmp_path / "host.f90").write_text(
        f"use jaxsl_f_module\ndouble precision :: y(2)\ninteger :: k\n{loop}\ndo k = 1, 2\n"
        "call jaxsl_f(k / 8d0, y(k))\nend do\nprint *, y\nend\n"
    )
    build(host, f"-f{offload}", "-foffload=disable", path.name, "-o", "host")
    printed = subprocess.check_output([tmp_path / "host"]).split()
    np.testing.assert_allclose(list(map(float, printed)), np.tanh([1, 2]))
    text = path.read_text()  # Each routine is marked, but for the self-test's two functions.
    assert len(re.findall(r"(?m)(routine seq|declare target)$", text)) == text.count("  pure ")


@pytest.mark.long
def test_the_manuals_fortran_host_steps_a_slab_as_jax_does(tmp_path, monkeypatch, run_cli):
    monkeypatch.chdir(tmp_path)
    host, commands = blocks((ROOT / "docs/how-to/fortran.md").read_text("utf-8"))
    Path(host.file).write_text(host.text)
    jaxsl.save(fit := jaxsl.load(FIT), "out/fit.json")
    first, *rest = map(str.split, commands.text.splitlines())
    assert run_cli(*first[1:])[0] == 0
    assert f"Fitted to {fit.n_profiles} records" in Path("closure.f90").read_text("utf-8")
    printed = [subprocess.check_output(command) for command in rest][-1].split()

    air = {"wind": np.array([2.0, 5, 10]), "theta": 285, "q": 0.005, "q_surface": 0.005}
    air |= {"pressure": 1e5, "z": 10, "z0m": 0.1, "z0h": 0.01}
    ground, gusts = np.full(3, 285.0), jaxsl.Gustiness(boundary_layer_height=1000.0)
    for _ in range(360):
        f = jaxsl.solve_fluxes(fit.closure, theta_surface=ground, gustiness=gusts, **air)
        ground = ground - 60 / 2e5 * np.asarray(60 + f.sensible_heat_flux + f.latent_heat_flux)
    assert ground[0] < ground[2] < 285
    np.testing.assert_allclose(list(map(float, printed)), ground, rtol=0, atol=1e-8)


def test_the_table_interpolates_to_paulsons_functions(tmp_path):
    table = pd.read_csv(export("dyer1974", tmp_path / "closure.csv"), comment="#")
    zeta = np.geomspace(1e-3, 1e3, 50)
    x = (1 + 16 * zeta) ** 0.25
    expected = {"phi_m": 1 / x, "phi_h": x**-2, "psi_h": 2 * np.log((1 + x * x) / 2)}
    for name, values in expected.items():
        np.testing.assert_allclose(np.interp(-zeta, table.zeta, table[name]), values, rtol=1e-4)
    np.testing.assert_allclose(np.interp(zeta, table.zeta, table.psi_m), -5 * zeta, rtol=1e-9)


@pytest.mark.long
def test_features_are_refused_unless_they_are_held(tmp_path):
    closure = with_random_weights(jaxsl.neural.closure(features={"height": (10.0, 5.0)}))
    with pytest.raises(InputError, match=r"depends on height.*`features=`"):
        export(closure, tmp_path / "closure.csv")
    held = closure.with_features(jnp.array([20.0]))
    path = export(closure, tmp_path / "closure.csv", features={"height": 20})
    table = pd.read_csv(path, comment="#")
    np.testing.assert_allclose(table.phi_m, held.phi_m(table.zeta.to_numpy()), rtol=1e-9)
    assert all(x in path.read_text() for x in ("Feature height is held at 20.", "SHA-256"))
    assert export(held, tmp_path / "held.csv").read_text() == path.read_text()


def test_a_psi_that_is_not_the_integral_of_phi_is_refused(tmp_path):
    class Inconsistent(Root):
        def psi(self, zeta):
            return -self.slope * zeta

    with pytest.raises(InputError, match="from the integral of its phi"):
        export(jaxsl.Closure(jaxsl.sides.Dyer(), Inconsistent(5.0)), tmp_path / "closure.c")
    assert not list(tmp_path.iterdir())


def test_a_roughness_model_is_not_dropped_silently(tmp_path):
    fit = jaxsl.load(FIT)
    fit = dataclasses.replace(
        fit, site=dataclasses.replace(fit.site, z0m=jaxsl.roughness.Charnock())
    )
    with pytest.raises(InputError, match=r"roughness is a model.*`closure_only=True`"):
        export(fit, tmp_path / "closure.csv")
    assert export(fit, tmp_path / "closure.csv", closure_only=True).exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dyer1974", "name one file"),
        ("dyer a.c", "did you mean dyer1974"),
        ("dyer1974 a.f", "must end in .c"),
        ("dyer1974 a.c --prefix 2x", "--prefix must be a letter"),
        ("dyer1974 a.c --features height", "NAME=VALUE"),
        ("dyer1974 a.c --features height=2", "no feature height"),
        ("coare36 a.csv", "need a closure"),
        ("dyer1974 a.csv --single", "a table takes neither"),
        ("dyer1974 a.f90 --offload cuda", "--offload is openacc or openmp"),
    ],
)
def test_the_command_refuses_in_one_line(run_cli, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, output, error = run_cli("export", *arguments.split())
    assert (status, output, error.count("\n")) == (1, "", 1)
    assert message in error and not list(tmp_path.iterdir())

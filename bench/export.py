"""Exported code: its agreement with JAX, its time to compile, and its speed beside scalar.c."""

import argparse
import ctypes
import re
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsl
from bench.bulk import POINTS, c_program
from bench.timing import print_table, race
from bench.workload import HEIGHT, workload
from jaxsl.closures.learned._closure import weights_of, with_weights

COMPILERS = {".c": ["gcc", "-std=c99"], ".f90": ["gfortran", "-std=f2008"]}
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Werror"]
TOLERANCES = {np.float64: 1e-6, np.float32: 2e-3}
ODD = (np.nan, np.inf, -np.inf, -1, 0, 201, 501, 9999, -9999, 1e20)
# Each type's name in C and in Fortran, and how Fortran takes it from a double.
TYPES = {
    "float64": ("double", "real(c_double)", "{}"),
    "float32": ("float", "real(c_float)", "real({}, c_float)"),
    "int32": ("int", "integer", "nint({})"),
    "bool": ("int", "logical", "{} > 0"),
}


def build(source, *flags):
    """Compile with every warning as an error. Returns the processor seconds."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    command = [*COMPILERS[source.suffix], *STRICT, *flags, source.name, "-lm"]
    done = subprocess.run(command, cwd=source.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before


def _driver(path, call, inputs, outputs):
    """A loop over points, on columns of doubles. C's `_fluxes` returns its status."""
    results = [f"r{k}" for k in range(len(outputs))]
    if path.suffix == ".c":
        given = [f"x[{k} * n + i]" for k in range(len(inputs))] + [f"&{r}" for r in results]
        return "\n".join([
            f'#include "{path.name}"',
            "void drive(int n, const double *x, double *y) { for (int i = 0; i < n; i++) {",
            *(f"{TYPES[kind][0]} {r};" for kind, r in zip(outputs, results, strict=True)),
            f"{results[-1]} = {call}({', '.join(given[:-1])});" if call.endswith("_fluxes")
            else f"{call}({', '.join(given)});",
            *(f"y[{k} * n + i] = {r};" for k, r in enumerate(results)),
            "}}\n",
        ])  # fmt: skip
    given = [TYPES[kind][2].format(f"x(i, {k})") for k, kind in enumerate(inputs, 1)]
    copies = [
        f"merge(1, 0, {r})" if t == "bool" else r for t, r in zip(outputs, results, strict=True)
    ]
    return "\n".join([
        f'include "{path.name}"',
        "subroutine drive(n, x, y) bind(c)",
        "use iso_c_binding, only: c_int, c_float, c_double",
        "use " + re.search(r"(?m)^module (\w+)", path.read_text("utf-8"))[1],
        "integer(c_int), value :: n",
        "real(c_double) :: x(n, *), y(n, *)",
        "integer :: i",
        *(f"{TYPES[kind][1]} :: {r}" for kind, r in zip(outputs, results, strict=True)),
        "do i = 1, n",
        f"call {call}(" + ", &\n".join(given + results) + ")",
        *(f"y(i, {k}) = {r}" for k, r in enumerate(copies, 1)),
        "end do\nend subroutine\n",
    ])  # fmt: skip


class Host:
    """An exported routine, compiled, for arrays of the types of `inputs` and `outputs`."""

    def __init__(self, path, routine, inputs, outputs, *flags):
        kinds = [
            ["int32" if x.dtype.kind == "i" else x.dtype.name for x in y] for y in (inputs, outputs)
        ]
        driver = path.with_name(f"driver_{time.time_ns()}{path.suffix}")
        driver.write_text(_driver(path, routine, *kinds))
        self.seconds = build(driver, *flags, "-fPIC", "-shared", "-o", f"{driver}.so")
        self.library = ctypes.CDLL(f"{driver}.so")
        self.inputs, self.outputs = np.array(inputs, float), np.empty(np.shape(outputs))

    def run(self):
        pointers = (x.ctypes.data_as(ctypes.c_void_p) for x in (self.inputs, self.outputs))
        self.library.drive(self.inputs.shape[1], *pointers)
        return self.outputs


def errors(found, expected):
    """The number of flags and statuses that differ, and the largest relative error of the rest.

    A value under a hundredth of its column's median, as where a flux changes sign, is held to that.
    """
    wrong, worst = 0, 0.0
    for ours, theirs in zip(found, map(np.asarray, expected), strict=True):
        differs = (ours != theirs) & ~(np.isnan(ours) & np.isnan(theirs))
        if theirs.dtype.kind != "f":
            wrong += differs.sum()
        elif differs.any():
            floor = 0.01 * np.median(np.abs(theirs[np.isfinite(theirs)]))
            with np.errstate(all="ignore"):
                error = np.abs(ours - theirs) / np.maximum(np.abs(theirs), floor)
            worst = max(worst, np.nan_to_num(error[differs], nan=np.inf).max())
    return wrong, worst


def points(ranges, dtype, size=4000, seed=0):
    """Seeded values of each argument. The first points have each kind of bad input in each."""
    random, columns = np.random.default_rng(seed), {}
    for k, (name, (low, high, *how)) in enumerate(ranges.items()):
        x = (
            np.exp(random.uniform(*np.log([low, high]), size))
            if how
            else random.uniform(low, high, size)
        )
        bad = x[k * len(ODD) : (k + 1) * len(ODD)]
        bad[:] = ODD[: len(bad)] if size > 100 else bad
        columns[name] = x.astype(dtype)
    return columns


def with_random_weights(closure, size=0.15):
    random = np.random.default_rng(1)
    return with_weights(
        closure, [x + size * random.normal(size=x.shape) for x in weights_of(closure)]
    )


def sea(wind, air, water, humidity, sun):
    s = jaxsl.coare36(
        wind=wind, temperature=air, relative_humidity=humidity, sea_temperature=water, shortwave=sun
    )
    return s.stress, s.sensible_heat_flux, s.latent_heat_flux, s.theta_surface, s.status


def balance(wind, air, ground, sun, resistance):
    s = jaxsl.solve_energy_balance(
        "beljaars_holtslag1991", wind=wind, theta=air, q=0.005, z=10, z0m=0.05, z0h=0.005,
        gustiness=jaxsl.Gustiness(), shortwave=sun, albedo=0.2, longwave=310, emissivity=0.97,
        ground_temperature=ground, ground_conductance=8, surface_resistance=resistance,
    )  # fmt: skip
    return s.theta_surface, s.ustar, s.sensible_heat_flux, s.latent_heat_flux, s.status


def learned(wind, air, ground, height, wetness):
    features = {"height": (10.0, 5.0), "wetness": (0.5, 0.3)}
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        closure = with_random_weights(jaxsl.neural.closure("dyer1974", features=features))
    own = closure.with_features(jnp.stack([height, wetness]))
    s = jaxsl.solve_bulk(own, wind=wind, theta=air, theta_surface=ground, z=height, z0m=0.05)
    return s.ustar, s.theta_star, s.status


def slope(wind, air, ground):
    def flux(ground):
        s = jaxsl.solve_fluxes(
            "gryanik2020", wind=wind, theta=air, theta_surface=ground, q=0.005, q_surface=0.006,
            z=10, z0m=0.05, gustiness=jaxsl.Gustiness(),
        )  # fmt: skip
        return s.sensible_heat_flux, s.status

    return jax.jvp(flux, (ground,), (jnp.ones_like(ground),), has_aux=True)


AIR = {"wind": (0.05, 30, "log"), "air": (280, 295)}
LAND = AIR | {"ground": (278, 298)}
CASES = {
    sea: AIR | {"water": (280, 298), "humidity": (0.5, 1), "sun": (0, 900)},
    balance: LAND | {"sun": (0, 900), "resistance": (1, 1000, "log")},
    learned: LAND | {"height": (2, 30), "wetness": (0, 1)},
    slope: LAND,
}


def compare(function, dtype, folder, *flags):
    """For each language: the file, its host, and its `errors` on points that are no examples."""
    given = points(CASES[function], dtype)
    with jax.enable_x64(dtype == np.float64):
        expected = jax.device_get(jax.jit(jax.vmap(function))(*given.values()))
    for suffix in COMPILERS:
        examples = points(CASES[function], dtype, size=16, seed=1)
        path = jaxsl.export(function, folder / f"{function.__name__}{suffix}", examples=examples)
        host = Host(path, f"jaxsl_{path.stem}", list(given.values()), expected, *flags)
        assert getattr(host.library, f"jaxsl_{path.stem}_self_test")() == 0
        yield path, host, errors(host.run(), expected)


def agreement(folder, functions):
    rows = []
    for function in functions:
        for dtype in TOLERANCES:
            paths, hosts, found = zip(*compare(function, dtype, folder, "-O2"), strict=True)
            wrong, worst = np.max(found, axis=0)
            lines, seconds = paths[0].read_text().count("\n"), [f"{x.seconds:.1f}" for x in hosts]
            rows.append(
                [
                    f"`{function.__name__}`, {dtype.__name__}",
                    int(wrong),
                    f"{worst:.0e}",
                    lines,
                    *seconds,
                ]
            )
    header = ["4,000 points", "Statuses that differ", "Largest error", "Lines of C"]
    print_table([*header, "`gcc -O2`, s", "`gfortran -O2`, s"], rows)


def ready_files(folder, names):
    paths = (jaxsl.export(name, folder / f"ready{x}") for name in names for x in COMPILERS)
    longest = max(build(path, "-O2", "-c") for path in paths)
    print(f"The ready files of {len(names)} schemes compile in at most {longest:.1f} s.")


def speed(folder):
    """All run on one thread, with the flags of scalar.c."""
    x = workload(POINTS)
    runners, z = {"`scalar.c`": c_program("scalar.c", x)}, np.full(POINTS, HEIGHT)
    ctypes.CDLL("libgomp.so.1").omp_set_num_threads(1)
    inputs = [x["wind"], x["theta"], x["theta_surface"], z, z, x["z0m"], x["z0h"]]
    outputs = [z, z, z, z.astype(int)]
    for label, suffix in (("C", ".c"), ("Fortran", ".f90")):
        path = jaxsl.export("dyer1974", folder / f"dry{suffix}")
        runners[label] = Host(path, "jaxsl_fluxes", inputs, outputs, "-O3", "-march=native").run
        np.testing.assert_allclose(runners[label]()[:2], runners["`scalar.c`"](), 2e-5)
    seconds = race(runners, 3)
    rows = [
        [k, f"{t / POINTS * 1e9:.0f}", f"{seconds['`scalar.c`'] / t:.2f}"]
        for k, t in seconds.items()
    ]
    print_table(["The dry solver, one thread", "ns a point", "Speed over `scalar.c`"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one function and one preset")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    names = ["dyer1974", "holzman1943", "grachev2007", "coare35", "coare36", "ecmwf", "ncar"]
    with tempfile.TemporaryDirectory() as folder:
        speed(Path(folder))
        agreement(Path(folder), [slope] if quick else CASES)
        ready_files(Path(folder), names[:1] if quick else names)


if __name__ == "__main__":
    main()

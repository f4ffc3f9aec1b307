"""How long the coupled solvers take to compile and to run, beside another checkout.

    python -m bench.waits [CHECKOUT] [--quick] [--float64]

Each figure is from a fresh process with no cache, and compilation is in processor seconds. Ratios
are to the plain call: this checkout's in the first table, and the other's in the second. The error
is the 99th percentile after a 2 % change of wind.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# Each has its label, and the plain call beside which it is set.
ROWS = {
    "sea": ("`coare35`", "sea"),
    "sea warm": ("with `guess=` and `steps=1`", "sea"),
    "land": ("`solve_fluxes` with gusts and `Zilitinkevich`", "land"),
    "land warm": ("with `guess=` and `steps=1`", "land"),
    "balance": ("`solve_energy_balance` with the same", "land"),
    "bulk": ("`solve_bulk`", "bulk"),
}


def measure(row, points, dtype):
    import jax
    import numpy as np

    import jaxsl
    from bench.timing import race
    from bench.workload import moist_workload, ocean, on_device, workload

    jax.config.update("jax_enable_x64", dtype == "float64")
    jax.config.update("jax_enable_compilation_cache", False)
    pieces = {"z": 10.0, "z0h": jaxsl.roughness.Zilitinkevich(), "gustiness": jaxsl.Gustiness()}
    air = {name: x for name, x in moist_workload(points).items() if name != "z0h"}
    solver, inputs = partial(jaxsl.solve_fluxes, "beljaars_holtslag1991", **pieces), air
    if row.startswith("sea"):
        solver, inputs = jaxsl.coare35, ocean(points)
    elif row == "bulk":
        solver, inputs = partial(jaxsl.solve_bulk, "dyer1974", z=10.0), workload(points)
    elif row == "balance":
        soil = {
            "albedo": 0.2,
            "emissivity": 0.97,
            "ground_conductance": 8,
            "surface_resistance": 100,
        }
        solver = partial(jaxsl.solve_energy_balance, "beljaars_holtslag1991", **pieces, **soil)
        inputs = {name: air[name] for name in ("wind", "theta", "q", "z0m")}
        inputs["ground_temperature"] = air["theta_surface"]
        inputs["shortwave"] = ocean(points)["shortwave"]
        inputs["longwave"] = 0.8 * 5.67e-8 * air["theta"] ** 4
    inputs, error = on_device(inputs, dtype), None
    function, arguments = jax.jit(lambda x: solver(**x)), (inputs,)
    if row.endswith("warm"):
        exact, last = function(inputs), function(inputs | {"wind": inputs["wind"] / 1.02})
        function, arguments = jax.jit(lambda x, g: solver(**x, guess=g, steps=1)), (inputs, last)
        jax.clear_caches()
    marks = [time.process_time()]
    for stage in (lambda f: f.trace(*arguments), lambda f: f.lower(), lambda f: f.compile()):
        function = stage(function)
        marks.append(time.process_time())
    if row.endswith("warm"):
        error = float(np.nanpercentile(abs(function(*arguments).stress / exact.stress - 1), 99))
    seconds = race({"run": partial(function, *arguments)}, 3)["run"]
    print(json.dumps([*np.diff(marks), 1e9 * seconds / points, error]))


def measured(checkout, row, points, dtype):
    settings = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, "-P", __file__, "--measure", row, str(points), dtype]
    return json.loads(subprocess.check_output(command, cwd=checkout, env=settings))


def main():
    from bench.timing import print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, nargs="?")
    parser.add_argument("--quick", action="store_true", help="100,000 points, for 1e6")
    parser.add_argument("--float64", action="store_true")
    given = parser.parse_args()
    size = 100_000 if given.quick else 1_000_000, "float64" if given.float64 else "float32"
    ours, theirs = {}, {}
    for row in ROWS:
        ours[row] = measured(ROOT, row, *size)
        if given.checkout and row in ("sea", "land", "bulk"):
            theirs[row] = measured(given.checkout, row, *size)
    header = ["Trace, lower, compile, s", "Ratio", "ns a point", "Ratio", "Error in stress"]
    for baseline in filter(None, (ours, theirs)):
        rows = []
        for row, (label, beside) in ROWS.items():
            (*stages, run, error), other = ours[row], baseline[beside]
            ratios = f"{sum(stages) / sum(other[:3]):.2f}", f"{run:.0f}", f"{run / other[3]:.2f}"
            waits = ", ".join(f"{x:.1f}" for x in stages)
            rows.append([label, waits, *ratios, "" if error is None else f"{error:.1g}"])
        print_table([size[1] if baseline is ours else "Beside the other", *header], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], int(sys.argv[3]), sys.argv[4])
    else:
        main()

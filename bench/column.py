"""What a run of the column costs, its gradient, and a batch: python -m bench.column"""

import argparse
import dataclasses
import json
import os
import subprocess
import sys
import time

import jax
import numpy as np

import jaxsl
from jaxsl import column

# Of the eight large-eddy simulations of Beare et al. (2006), over the ninth hour.
SIMULATED = {"ustar": (0.254, 0.293), "wtheta": (-0.0130, -0.0093), "depth": (166, 204)}
LEVELS, STEPS = 64, 1620


def timed(function, *arguments, repeats):
    """The result, the seconds that compilation took, and the least seconds of a call."""
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compilation, seconds = time.perf_counter() - start, []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(compiled(*arguments))
        seconds.append(time.perf_counter() - start)
    return result, compilation, min(seconds)


def gabls1(dtype, ug):
    case = column.gabls1()
    initial = dataclasses.replace(case.initial, u=ug)
    case = dataclasses.replace(case, initial=initial, ug=ug)
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), case)


def last_hour(constants, case):
    """A loss that every step bears on, and the run."""
    closure, mixing = constants
    run = column.simulate(closure, case, mixing)
    return (run.ustar[..., -1] ** 2).sum(), run


def winds_of(columns):
    return 8.0 if columns == 1 else np.append(8.0, np.linspace(4, 12, columns - 1))[:, None]


def ensembles(columns, repeats=2):
    """Seconds for an ensemble: as a batch in each precision, and under `vmap`."""

    def run(case):
        return column.simulate(jaxsl.closure("dyer1974"), case)

    def of_wind(ug):
        case = column.gabls1()
        initial = dataclasses.replace(case.initial, u=ug)
        return run(dataclasses.replace(case, initial=initial, ug=ug))

    winds = winds_of(columns)
    ways = {
        "float64": (run, gabls1(np.float64, winds)),
        "float32": (run, gabls1(np.float32, winds)),
        "float64, under `vmap`": (jax.vmap(of_wind), np.ravel(winds)),
    }
    return {name: timed(*way, repeats=repeats)[2] for name, way in ways.items()}


def against(checkout, columns):
    """Time the ensembles here, and then with the package of another checkout."""
    here = ensembles(columns)
    command = [sys.executable, __file__, "--columns", str(columns), "--ensembles"]
    environment = os.environ | {"PYTHONPATH": checkout}
    there = json.loads(subprocess.check_output(command, env=environment))
    print(f"| {columns} columns | This version, s | The other, s | Ratio |\n{'|---' * 4}|")
    for name, seconds in here.items():
        print(f"| {name} | {seconds:.2f} | {there[name]:.2f} | {there[name] / seconds:.1f} |")


def measure(dtype, columns, repeats):
    """Seconds of compilation and of a call: for a run, and for a run with its gradient."""
    constants = jaxsl.closure("dyer1974"), column.MixingLength()
    case = gabls1(dtype, winds_of(columns))
    (_, run), *forward = timed(last_hour, constants, case, repeats=repeats)
    with_gradient = jax.value_and_grad(last_hour, has_aux=True)
    (_, gradient), *both = timed(with_gradient, constants, case, repeats=repeats)

    run.check()
    for name, (low, high) in SIMULATED.items():
        assert low < getattr(run, name)[..., -1].ravel()[0] < high, name
    if columns == 1:
        loss = jax.jit(last_hour)
        above, below = (
            loss((constants[0].replace(beta_m=beta), constants[1]), case)[0] for beta in (5.1, 4.9)
        )
        slope = gradient[0].constants["beta_m"]
        np.testing.assert_allclose(slope, (above - below) / 0.2, rtol=0.01)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    return forward, both


def main(columns=256, repeats=5):
    jax.config.update("jax_enable_x64", True)
    # Imported here, since `--against` runs this file beside another checkout's benchmarks.
    from bench.bulk import POINTS, c_program
    from bench.timing import race
    from bench.workload import workload

    point = race({"c": c_program("scalar.c", workload(POINTS))}, 2)["c"] / POINTS
    print(
        "| GABLS1 | Columns | Run, s | A cell's step over `scalar.c` | With gradient "
        "| Compiling the run, s | Compiling the gradient, s |"
    )
    print("|---" * 7 + "|")
    for dtype in (np.float64, np.float32):
        for count in (1, columns):
            (compiling, run), (compiling_both, both) = measure(
                dtype, count, repeats if count == 1 else min(repeats, 2)
            )
            cost = run / (count * LEVELS * STEPS) / point
            print(
                f"| {dtype.__name__} | {count} | {run:.3f} | {cost:.2f} | {both / run:.1f} "
                f"| {compiling:.1f} | {compiling_both:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=256)
    parser.add_argument("--against", metavar="DIR", help="compare with another checkout")
    parser.add_argument("--ensembles", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if given.ensembles:
        print(json.dumps(ensembles(given.columns)))
    elif given.against:
        against(given.against, given.columns)
    else:
        main(given.columns)

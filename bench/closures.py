"""solve_bulk with every preset, each timed in turn with Dyer's."""

import sys
from functools import partial

import jax
import numpy as np

import jaxsl
from bench.timing import first_call, in_fresh_process, print_table, race
from bench.workload import HEIGHT, by_inputs, on_device, solve, workload


def check(closure, inputs):
    """Every point is settled, and those with a root give their wind back."""
    s = solve(closure, inputs).check(allow=(jaxsl.Status.DECOUPLED, jaxsl.Status.NO_SOLUTION))
    scales = {"ustar": s.ustar, "inv_obukhov_length": s.inv_obukhov_length}
    wind, ok = jaxsl.wind_profile(closure, z=HEIGHT, z0m=inputs["z0m"], **scales), s.status == 0
    np.testing.assert_allclose(wind[ok], inputs["wind"][ok], 1e-8 if wind.itemsize == 8 else 1e-4)


def every_preset(names):
    dyer, rows = jaxsl.closure("dyer1974"), []
    double, single = on_device(workload()), on_device(workload(), np.float32)
    hard = on_device(workload(hard_share=0.01))
    for name in names:
        closure = jaxsl.closure(name)
        jax.clear_caches()
        compiling = first_call(partial(solve, closure, double))
        for inputs in (double, single, hard):
            check(closure, inputs)
        seconds = race(
            {
                "double": partial(solve, closure, double),
                "dyer double": partial(solve, dyer, double),
                "single": partial(solve, closure, single),
                "dyer single": partial(solve, dyer, single),
                "hard": partial(solve, closure, hard),
                "gradient": partial(by_inputs, closure, double),
            },
            2,
        )
        ratios = [seconds[key] / seconds[f"dyer {key}"] for key in ("double", "single")]
        ratios += [seconds[key] / seconds["double"] for key in ("hard", "gradient")]
        rows.append([*ratios, compiling])
        print(name, np.round(rows[-1], 1), file=sys.stderr, flush=True)
    header = ["Cost over Dyer's, float64", "float32", "With hard points", "With gradient"]
    spread = {"least": np.min, "median": np.median, "most": np.max}
    cells = [[label, *(f"{x:.1f}" for x in of(rows, axis=0))] for label, of in spread.items()]
    print_table([f"{len(names)} presets", *header, "Compilation, s"], cells)


if __name__ == "__main__":
    in_fresh_process(every_preset, sys.argv[1:] or jaxsl.closure_names())

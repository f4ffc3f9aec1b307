"""What the solvers would launch on an A100, for 1e6 points in float32. Nothing is timed.

Name other presets or cases to count those: `python -m bench.gpu ncar hansen1977`. `steps` alone
gives the counts of `coare35` with and without `steps=`, and the processor seconds of compiling.
"""

import sys
import time

from bench.gpu_kernels import count  # isort: skip

import jax
import numpy as np

import jaxsl
from bench.timing import print_table
from bench.workload import COUPLED, on_device, solve, workload


def cells(counts):
    return counts.kernels, counts.waits, round(counts.traffic / counts.least_traffic, 1)


def measure(function, closure, inputs):
    """The call with its closure built in, and a gradient for which the closure is an argument."""
    gradient = jax.grad(lambda closure, x: function(closure, x).wtheta.sum())
    plain = count(lambda x: function(closure, x), inputs)
    return *cells(plain), *cells(count(gradient, closure, inputs))


def with_steps():
    inputs = on_device(COUPLED["sea35"].workload(1_000_000), np.float32)
    last = jax.eval_shape(lambda x: jaxsl.coare35(**x, steps=1), inputs)
    calls = {
        "`guess=`, `steps=1`": lambda x, guess: jaxsl.coare35(**x, guess=guess, steps=1),
        "`steps=3`": lambda x, _: jaxsl.coare35(**x, steps=3),
        "the default": lambda x, _: jaxsl.coare35(**x),
    }
    rows = []
    for label, call in calls.items():
        start = time.process_time()
        rows.append([label, *cells(count(call, inputs, last)), round(time.process_time() - start)])
        print(rows[-1], file=sys.stderr, flush=True)
    print_table(
        ["`coare35`", "Kernels", "Host waits", "Traffic over the least", "Compilation, s"], rows
    )


def main():
    rows = []
    for name in sys.argv[1:] or ("dyer1974", "sea35"):
        if case := COUPLED.get(name):
            inputs = on_device(case.workload(1_000_000), np.float32)
            rows.append([case.label, *measure(case.solve, case.closure, inputs)])
        else:
            inputs = on_device(workload(), np.float32)
            rows.append([f"`solve_bulk`, {name}", *measure(solve, jaxsl.closure(name), inputs)])
    header = ["Kernels", "Host waits", "Traffic over the least"]
    print_table(["", *header, "Gradient: kernels", "waits", "traffic"], rows)


if __name__ == "__main__":
    with_steps() if sys.argv[1:] == ["steps"] else main()

"""Whole fits beside those of another checkout, in turns, each with an empty compilation cache."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
_FIT = "import jaxsl, bench.towers as t; jaxsl.fit(jaxsl.closure('dyer1974'), t.noisy_tower({}))"
_RESAMPLED = _FIT.format("1440), bootstrap=(200")
_AGAIN = """
import time
for _ in range(2):
    start = time.perf_counter()
    {}
print("seconds", time.perf_counter() - start)
"""
_MONTH = (
    "import jaxsl; from bench.scenarios import tower; "
    "jaxsl.fit('dyer1974', jaxsl.Profiles(**tower('ideal')[0]))"
)
_JIT = """
import time, jax, jaxsl, bench.towers as t
obs, calibrate, start = t.noisy_tower(120), jaxsl.calibrate, time.perf_counter()
jax.jit(lambda obs: calibrate("dyer1974", obs)).lower(obs).compile()
print("seconds", time.perf_counter() - start)
"""
RUNS = {
    "month": ("`fit`, a month", ["-c", _MONTH]),
    "month_again": ("the same, called a second time", ["-c", _AGAIN.format(_MONTH)]),
    "jit": ("compiling `jit(calibrate)`", ["-c", _JIT]),
    "demo": ("`jaxsl fit`", ["-m", "jaxsl", "fit"]),
    "compare": ("`jaxsl compare`", ["-m", "jaxsl", "compare"]),
    "large": ("`fit`, 100,000 records", ["-c", _FIT.format("100_000")]),
    "bootstrap": (
        "`fit`, 1,440 records, 200 resamples",
        ["-c", _RESAMPLED],
    ),
    "again": ("the same, called a second time", ["-c", _AGAIN.format(_RESAMPLED)]),
}


def measured(checkout, arguments):
    """Seconds and peak GB of Python, run in a checkout. A run may print its own seconds."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(checkout)}
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
        start = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, *arguments], cwd=checkout, env=settings, **pipes
        ) as run:
            output = run.stdout.read()
            _, status, usage = os.wait4(run.pid, 0)
        if status:
            raise RuntimeError(f"{arguments} failed in {checkout}")
        seconds = time.perf_counter() - start
        if output.startswith("seconds"):
            seconds = float(output.split()[1])
        return seconds, usage.ru_maxrss / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("runs", nargs="*", default=RUNS, help=f"of {', '.join(RUNS)}")
    parser.add_argument("--pairs", type=int, default=3, help="the least time of so many counts")
    given = parser.parse_args()
    print(f"| | Seconds | The other's | Ratio | Peak GB | The other's |\n{'| --- ' * 6}|")
    for label, arguments in (RUNS[name] for name in given.runs):
        pairs = [
            [measured(path, arguments) for path in (ROOT, given.checkout)]
            for _ in range(given.pairs)
        ]
        (here, there), (peak, other) = np.min(pairs, axis=0)[:, 0], np.max(pairs, axis=0)[:, 1]
        times = f"{here:.1f} | {there:.1f} | {here / there:.2f}"
        print(f"| {label} | {times} | {peak:.2f} | {other:.2f} |", flush=True)


if __name__ == "__main__":
    main()

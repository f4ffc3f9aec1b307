"""Whole fits beside those of another checkout, in turns, each with an empty compilation cache."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
_FIT = "import jaxsl, bench.towers as t; jaxsl.fit(jaxsl.closure('dyer1974'), t.noisy_tower({}))"
RUNS = {
    "demo": ("`jaxsl fit`", ["-m", "jaxsl", "fit"]),
    "compare": ("`jaxsl compare`", ["-m", "jaxsl", "compare"]),
    "large": ("`fit`, 100,000 records", ["-c", _FIT.format("100_000")]),
    "bootstrap": (
        "`fit`, 1,440 records, 200 resamples",
        ["-c", _FIT.format("1440), bootstrap=(200")],
    ),
}


def measured(checkout, arguments):
    """Seconds and peak GB of Python, run in a checkout."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(checkout)}
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        start = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, *arguments], cwd=checkout, env=settings, **quiet
        ) as run:
            _, status, usage = os.wait4(run.pid, 0)
        if status:
            raise RuntimeError(f"{arguments} failed in {checkout}")
        return time.perf_counter() - start, usage.ru_maxrss / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("runs", nargs="*", default=RUNS, help=f"of {', '.join(RUNS)}")
    given = parser.parse_args()
    print(f"| | Seconds | The other's | Ratio | Peak GB | The other's |\n{'| --- ' * 6}|")
    for label, arguments in (RUNS[name] for name in given.runs):
        (here, peak), (there, other) = (
            measured(path, arguments) for path in (ROOT, given.checkout)
        )
        times = f"{here:.1f} | {there:.1f} | {here / there:.2f}"
        print(f"| {label} | {times} | {peak:.2f} | {other:.2f} |", flush=True)


if __name__ == "__main__":
    main()

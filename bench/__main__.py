"""Run the benchmarks, each in a process of its own, and write their tables in the manual."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs" / "performance.md"
SECTIONS = (
    "bulk",
    "closures",
    "coare",
    "coupled",
    "waits",
    "roots",
    "balance",
    "export",
    "fitting",
    "command",
    "column",
    "reading",
    "spectra",
    "grid",
)
ON_REQUEST = ("gpu",)
ALSO_BESIDE = ("bulk", "coare", "command")
DESCRIBE = """
import os, platform, jax, numpy
cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, NumPy {numpy.__version__},",
      f"Python {platform.python_version()}, {cores} {platform.machine()} cores", end="")
"""


def output_of(python, *arguments):
    return subprocess.run(
        [python, *arguments], check=True, cwd=ROOT, stdout=subprocess.PIPE, text=True
    ).stdout


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--beside", metavar="PYTHON", help="another interpreter, for another JAX")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - {*SECTIONS, *ON_REQUEST}:
        parser.error(f"there is no benchmark {min(unknown)}")
    for name in arguments.sections or SECTIONS:
        pythons = [sys.executable, arguments.beside if name in ALSO_BESIDE else None]
        text = "".join(
            f"\n*{output_of(python, '-c', DESCRIBE)}.*\n\n"
            f"{output_of(python, '-m', f'bench.{name}').strip()}\n"
            for python in filter(None, pythons)
        )
        print(f"## {name}\n{text}", flush=True)
        old = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end)"
        before, after = re.split(old, PAGE.read_text(), maxsplit=1)
        PAGE.write_text(f"{before}{text}\n{after}")


if __name__ == "__main__":
    main()

"""`jaxsl bench`: check an accelerator's answers against the CPU's, and time it."""

import multiprocessing
import time
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from jaxsl._core.errors import InputError
from jaxsl.cli._terminal import print_json

# They are in the order of their cost, so that a slow compiler still leaves the first ones.
ROWS = ("copy", "bulk", "fluxes", "one-step", "balance", "fits", "coare")
_LARGEST_ERROR = 1e-3


def _send_rows(pipe: Any, names: list[str], points: int | None) -> None:
    from jaxsl.cli._measure import measured

    for row in measured(names, points):
        pipe.send(row)
    pipe.send(None)


def _rows(names: list[str], points: int | None, seconds: float) -> Iterator[dict[str, Any]]:
    """The work is in another process, since nothing else can interrupt a compilation."""
    context, end = multiprocessing.get_context("spawn"), time.monotonic() + seconds
    ours, theirs = context.Pipe(duplex=False)
    worker = context.Process(target=_send_rows, args=(theirs, names, points), daemon=True)
    worker.start()
    theirs.close()
    try:
        while ours.poll(max(end - time.monotonic(), 0)):
            if (row := ours.recv()) is None:
                return
            yield row
        yield {"unfinished": "the time ran out; give more --minutes, or name fewer rows"}
    except EOFError:
        yield {"unfinished": "the measurement failed, as its message above says"}
    finally:
        worker.kill()
        worker.join()
        ours.close()


def _line(row: dict[str, Any]) -> str:
    if "device" in row:
        heads = "error", "compile s", "ns each", "GB/s", "of a copy"
        title = f"{row['device']}, JAX {row['jax']}, {row['points']:,} points in float32"
        return f"{title}\n{'':36}{''.join(f'{head:>11}' for head in heads)}"
    if "unfinished" in row:
        return f"unfinished: {row['unfinished']}"
    keys = "error", "compile_seconds", "nanoseconds", "gigabytes_per_second", "share_of_copy"
    cells = ("" if row.get(key) is None else f"{row[key]:.3g}" for key in keys)
    verdict = "  DIFFERS FROM THE CPU" if _differs(row) else ""
    return f"{row['name']:36}{''.join(f'{cell:>11}' for cell in cells)}{verdict}"


def _differs(row: dict[str, Any]) -> bool:
    return bool(row.get("error", 0) > _LARGEST_ERROR)


def command(
    rows: Annotated[
        list[str] | None, typer.Argument(help=f"Of {', '.join(ROWS)}; by default all.")
    ] = None,
    points: Annotated[
        int | None, typer.Option(min=1, help="By default 2^22 on an accelerator, 2^18 on a CPU.")
    ] = None,
    minutes: Annotated[float, typer.Option(min=0, help="Stop after so long.")] = 7.5,
    as_json: Annotated[bool, typer.Option("--json", help="Write one JSON document.")] = False,
) -> None:
    """Check JAX's default device against the CPU, then time solvers, gradients and fits on it.

    The exit status is 1 if a value differs or the work is unfinished.
    """
    if unknown := set(rows or ()) - set(ROWS):
        raise InputError(f"there is no row {min(unknown)!r}; choose from {', '.join(ROWS)}")
    names, found = [name for name in ROWS if not rows or name in (*rows, "copy")], []
    for row in _rows(names, points, 60 * minutes):
        found.append(row)
        if not as_json:
            typer.echo(_line(row))
    if as_json:
        facts = {key: x for row in found if "name" not in row for key, x in row.items()}
        print_json({"format": 1, **facts, "rows": [row for row in found if "name" in row]})
    if any("unfinished" in row or _differs(row) for row in found):
        raise typer.Exit(1)

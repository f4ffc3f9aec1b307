"""`jaxsl column`: how a closure behaves once it is coupled to a flow."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxsl._core.errors import InputError
from jaxsl._core.files import all_or_none
from jaxsl._core.text import TextTable
from jaxsl.cli._options import AsJson, ClosureName
from jaxsl.cli._outputs import Force, check_folder, write_output
from jaxsl.cli._terminal import note, print_json, start_jax

if TYPE_CHECKING:
    from jaxsl.column import Run

_FORMAT = 1
_OUTPUTS = ("column.json", "column.png")
_CASES = {"gabls1": ("local", 64), "gabls2": ("kprofile", 96)}  # default mixing and levels
_MOST_LEVELS = 1000  # With more, the lowest cell's centre nears the roughness length.
_VISIBLE_ZIGZAG = 0.005  # K
# Over hours 8-9 of the eight large-eddy simulations at 3.125 m of Beare et al. (2006).
_SIMULATED = {"ustar": (0.254, 0.293), "wtheta": (-0.0130, -0.0093), "depth": (166.0, 204.0)}
_UNITS = {"ustar": "m/s", "wtheta": "K m/s", "depth": "m"}


def _warnings(run: "Run") -> list[str]:
    """Reasons to doubt the run; an error if it has no answer."""
    from jaxsl._core.status import Status

    hours = [Status(code) for code in run.status.tolist()]
    if math.isnan(run.ustar.tolist()[-1]):
        raise InputError(
            f"the run fails in hour {hours.index(hours[-1]) + 1} with the status {hours[-1].name}; "
            "shorten --step, or check that the closure's phi is positive in stable air"
        )
    doubts = {
        "the surface solver did not always converge": Status.NOT_CONVERGED in hours,
        "the surface was at times decoupled, with no flux": Status.DECOUPLED in hours,
        "the final profile oscillates from cell to cell; shorten --step, and if that does not "
        "help, the closure's Ri is too flat in zeta for a local K": run.zigzag > _VISIBLE_ZIGZAG,
        "the layer reaches the top of the column, which holds it back": (
            run.depth[-1] > 0.9 * run.faces[-1]
        ),
    }
    return [text for text, applies in doubts.items() if applies]


def _document(run: "Run", settings: dict[str, Any]) -> dict[str, Any]:
    from jaxsl._core.json_values import plain

    def last_hour(*names: str) -> dict[str, Any]:
        present = {name: getattr(run, name) for name in names if getattr(run, name) is not None}
        return plain({name: hours[-1] for name, hours in present.items()})

    histories = "time", *_SIMULATED, "mixed_layer_depth", "entrainment_ratio"
    return {
        "format": _FORMAT,
        **settings,
        **last_hour(*_SIMULATED),
        "simulations": _SIMULATED if settings["case"] == "gabls1" else None,
        "z": plain(run.z),
        **last_hour("u", "v", "theta", "q"),
        "faces": plain(run.faces),
        **last_hour("uw", "vw", "heat_flux", "moisture_flux"),
        "hourly": plain({name: getattr(run, name) for name in histories}),
    }


def _ninth_hour(document: dict[str, Any]) -> str:
    rows = []
    for name, (low, high) in _SIMULATED.items():
        verdict = "inside" if low <= document[name] <= high else "outside"
        rows.append([name, f"{document[name]:.3g}", _UNITS[name], f"{low:g} to {high:g}", verdict])
    title = f"GABLS1 with {document['closure']}: means over the ninth hour"
    header = ["", "column", "unit", "eight large-eddy simulations", ""]
    return f"{title}\n\n{TextTable(header, rows)}"


def _diurnal_cycle(document: dict[str, Any]) -> str:
    names, rows = [*_SIMULATED, "mixed_layer_depth"], []
    for index in range(1, len(document["hourly"]["time"]), 3):
        day, hour = divmod(16 + index + 1, 24)
        values = (document["hourly"][name][index] for name in names)
        cells = ("" if x is None else f"{x:.0f}" if x >= 100 else f"{x:.3g}" for x in values)
        rows.append([f"{22 + day} Oct {hour:02d}:00", *cells])
    header = ["local time", *(f"{name}, {_UNITS[name]}" for name in _SIMULATED), "mixed layer, m"]
    title = f"GABLS2 with {document['closure']}: means over the hour before each time"
    return f"{title}\n\n{TextTable(header, rows)}"


@all_or_none()
def _write(folder: Path, run: "Run", document: dict[str, Any]) -> None:
    from jaxsl.plot._column import column

    write_output(folder / "column.json", json.dumps(document, allow_nan=False))
    figure = column(run, ranges=document["simulations"])
    bars = "; bars span eight large-eddy simulations" if document["simulations"] else ""
    title = f"{document['case'].upper()} with {document['closure']}{bars}"
    figure.suptitle(title, parse_math=False)
    write_output(folder / "column.png", figure)
    note(f"wrote {', '.join(_OUTPUTS)} in {folder}")


def command(
    case: Annotated[
        str, typer.Argument(metavar="CASE", help="gabls1, a night; or gabls2, a diurnal cycle.")
    ],
    closure_name: ClosureName = "dyer1974",
    mixing: Annotated[
        str | None,
        typer.Option(metavar="local|kprofile", help="By default local, and kprofile for gabls2."),
    ] = None,
    asymptote: Annotated[
        float, typer.Option(metavar="M", help="The mixing length far from the ground.")
    ] = 40.0,
    levels: Annotated[
        int | None, typer.Option(metavar="N", help="The number of cells: 64, or 96 for gabls2.")
    ] = None,
    step: Annotated[float, typer.Option(metavar="S", help="The longest time step.")] = 20.0,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Write the results and a figure here."),
    ] = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Run a closure in a single-column model, on a standard case."""
    case = case.lower()
    if case not in _CASES:
        raise InputError(f"unknown case {case!r}; choose {' or '.join(_CASES)}")
    mixing, levels = (
        (mixing or _CASES[case][0]).lower(),
        _CASES[case][1] if levels is None else levels,
    )
    for right, cure in (
        (mixing in ("local", "kprofile"), "--mixing must be local or kprofile"),
        (0 < asymptote < math.inf, "--asymptote must be a positive length in m"),
        (2 <= levels <= _MOST_LEVELS, f"--levels must be from 2 to {_MOST_LEVELS}"),
        (0.1 <= step <= 1200, "--step must be from 0.1 to 1200 s"),
    ):
        if not right:
            raise InputError(cure)
    check_folder(output, _OUTPUTS, [Path(closure_name)], force)
    start_jax()
    from jaxsl import column
    from jaxsl._core.json_values import plain
    from jaxsl.io.storage._results import closure_from

    closure = closure_from(closure_name)
    scheme = column.MixingLength(asymptote) if mixing == "local" else column.KProfile(asymptote)
    run = column.simulate(closure, getattr(column, case)(levels=levels), scheme, step=step)
    for warning in (warnings := _warnings(run)):
        note(warning)
    settings = {"case": case, "closure": closure.name, "constants": plain(closure.constants)}
    settings |= {"mixing": mixing, "asymptote": asymptote, "levels": levels, "step": step}
    document = _document(run, settings | {"warnings": warnings})
    if output:
        _write(output, run, document)
    if as_json:
        print_json(document)
    else:
        typer.echo(_ninth_hour(document) if case == "gabls1" else _diurnal_cycle(document))

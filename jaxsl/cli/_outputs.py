"""Write a command's files, and refuse before any long work those that would cost the user one."""

import contextlib
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxsl._core.errors import InputError
from jaxsl._core.files import atomic_path, refuse_overwrite, remove, write_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Force = Annotated[bool, typer.Option("--force", help="Replace an output that jaxsl did not write.")]
# What each kind of output starts with. Those of earlier releases carry no other mark.
_OURS = re.compile(
    rb"""(?x)
    (site,)?record,[^\n]*\bstatus,[^\n]*_stderr\b  # fluxes, and a fit's records
    | ([^\n]*,)?status,stress,sensible_heat_flux,latent_heat_flux,[^\n]*\bextrapolated\b  # sea
    | start,(status,ustar,wtheta,|frequency,bandwidth,)  # spectra
    | [^\n]*\bclosure\b[^\n]*,low,high\b  # a ranking
    | \{\s*"format":\ ?\d
    | (?s:.{0,2000}?)(Exported\ by\ jaxsl|:\ jaxsl\ fit</title>)
    | \x89PNG(?s:.{0,200}?)Matplotlib
    """
)
_BLANK = re.compile(rb"\s*|[A-Za-z .]{0,40}\s*")  # A word or two is a placeholder, and no data.


def _is_replaceable(path: Path, heading: str | None) -> bool:
    """Whether a file is empty, or an earlier output."""
    with path.open("rb") as file:
        start = file.read(1 << 18)
    if start.startswith((b"CDF", b"\x89HDF")):
        with contextlib.suppress(ImportError, OSError):
            import netCDF4

            with netCDF4.Dataset(path.resolve()) as dataset:
                return bool(re.match(r"\S+ jaxsl grid ", str(getattr(dataset, "history", ""))))
    if heading and start.startswith(heading.encode()):
        return True
    return bool((len(start) < 100 and _BLANK.fullmatch(start)) or _OURS.match(start))


def check_outputs(
    outputs: Sequence[Path],
    inputs: Iterable[str | Path | None],
    force: bool = False,
    headings: Mapping[str, str] | None = None,
) -> None:
    """An input is never replaced, and any other file that is not jaxsl's only with `force`.

    `headings` has, under its name, the text that starts each table that `_OURS` does not know.
    """
    refuse_overwrite(outputs, inputs)
    for path in outputs:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the name of a file to write")
        heading = (headings or {}).get(path.name)
        if not force and path.is_file() and not _is_replaceable(path, heading):
            raise InputError(
                f"{path} exists and is no output of jaxsl, so it may hold your data; name another "
                "output, or replace it with --force"
            )


def check_folder(
    folder: Path | None,
    names: Iterable[str],
    inputs: Sequence[Path | None],
    force: bool = False,
    headings: Mapping[str, str] | None = None,
) -> None:
    """The same for the files of these names in a folder of results."""
    if folder is not None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; -o takes a folder")
        check_outputs([folder / name for name in names], inputs, force, headings)


def write_output(path: Path, content: "str | pd.DataFrame | Figure | None") -> None:
    """Write one file of a folder of results, inside `all_or_none`.

    None stands for a file that this run does not have, and removes an earlier run's.
    """
    import pandas as pd

    from jaxsl.io.storage._record_table import write_csv

    if content is None:
        remove(path)
    elif isinstance(content, str):
        write_text(path, content)
    elif isinstance(content, pd.DataFrame):
        write_csv(content, path)
    else:
        with atomic_path(path) as scratch:
            content.savefig(scratch, dpi=110)

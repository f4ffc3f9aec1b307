"""The arguments that name tower files, and the reading that every command shares."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxsl._core.errors import InputError
from jaxsl.cli._options import named_texts
from jaxsl.cli._terminal import note

if TYPE_CHECKING:
    from jaxsl.observations._profiles import Profiles

Files = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="[FILE]...",
        help="Tower files, joined on time. With none, the Prairie Grass runs.",
        show_default=False,
    ),
]
SiteFile = Annotated[
    Path | None,
    typer.Option(
        "--site",
        metavar="SITE.toml",
        help="Heights, units and the like that the files lack. `jaxsl inspect -o` writes one.",
    ),
]
DateOrder = Annotated[
    str | None,
    typer.Option(
        "--date-order", metavar="dmy|mdy|ymd", help="How to read a date such as 03/07/1956."
    ),
]
Period = Annotated[
    str | None,
    typer.Option(
        "--period",
        metavar="30min",
        help="Average the records over this period; aligns files whose periods differ.",
    ),
]
KeepFlagged = Annotated[
    bool, typer.Option("--keep-flagged", help="Keep the values that quality flags reject.")
]
Verbose = Annotated[
    bool, typer.Option("--verbose", help="Describe each file, and list every ignored column.")
]


def roles_from(values: list[str] | None) -> dict[str, str | None]:
    """From --use ROLE=NAME|NUMBER|none."""
    given = named_texts(values, "--use wind=WS")
    return {role: None if text.lower() == "none" else text for role, text in given.items()}


def read_input(
    files: list[Path] | None,
    site: Path | None = None,
    date_order: str | None = None,
    period: str | None = None,
    *,
    keep_repeats: bool | None = None,
    keep_flagged: bool = False,
    verbose: bool = False,
) -> "Profiles":
    """Read the files, or Prairie Grass, and say on standard error what was understood.

    `keep_repeats` keeps rows that copy another, for a command that answers row by row.
    """
    if files:
        from jaxsl.io.towers._read import read_profiles

        profiles = read_profiles(
            files,
            site=site,
            date_order=date_order,
            period=period,
            keep_repeats=keep_repeats,
            keep_flagged=keep_flagged or None,
            verbose=verbose,
        )
    elif site or date_order or period:
        raise InputError("--site, --date-order and --period describe a file; name the file too")
    else:
        from jaxsl.datasets import prairie_grass

        profiles = prairie_grass()
    note("\n".join(profiles.notes))
    return profiles

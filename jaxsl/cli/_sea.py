"""`jaxsl sea`: air-sea fluxes from a ship's or buoy's table."""

from pathlib import Path
from typing import Annotated

import typer

from jaxsl._core.text import TextTable, counted
from jaxsl.cli._display import section
from jaxsl.cli._input import DateOrder, KeepFlagged, SiteFile, roles_from
from jaxsl.cli._options import AsJson, _option, named_texts
from jaxsl.cli._outputs import Force, check_outputs
from jaxsl.cli._terminal import echo, note, print_json, start_jax


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table with a row a record.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="OUT.csv", help="One row for each record.")
    ],
    scheme: Annotated[
        str, typer.Option(metavar="NAME", help="coare36, coare35, ncar or ecmwf.")
    ] = "coare36",
    use: Annotated[
        list[str] | None,
        _option("--use", "ROLE=NAME|NUMBER|none", "An input, as in wind=WS or z=4; repeatable."),
    ] = None,
    units: Annotated[
        list[str] | None, _option("--units", "NAME=UNIT", "A column's true unit; repeatable.")
    ] = None,
    cool_skin: Annotated[
        bool | None,
        typer.Option(help="Model the sea's skin; on unless its temperature is the input."),
    ] = None,
    warm_layer: Annotated[
        bool, typer.Option("--warm-layer", help="Add the diurnal warm layer of coare36.")
    ] = False,
    date_order: DateOrder = None,
    as_json: AsJson = False,
    site: SiteFile = None,
    keep_flagged: KeepFlagged = False,
    force: Force = False,
) -> None:
    """Compute air-sea fluxes from a ship's or buoy's records."""
    check_outputs([output], [file, site], force)
    start_jax()
    from jaxsl.io.sea._read import read_sea
    from jaxsl.io.sea._report import flux_table, review
    from jaxsl.io.storage._record_table import write_csv

    record = read_sea(
        file,
        scheme=scheme,
        use=roles_from(use),
        units=named_texts(units, "--units T=degC"),
        cool_skin=cool_skin,
        warm_layer=warm_layer,
        site=site,
        date_order=date_order,
        keep_flagged=keep_flagged or None,
    )
    rows = [[role, *each[1:]] for role, each in record.inputs.items()]
    inputs = str(TextTable(["input", "from", "units", "how"], rows))
    echo(section(f"Understood ({scheme}):", inputs), err=as_json)
    for text in record.notes:
        note(f"Note: {text}")

    table = flux_table(record)
    warnings = review(record, table)
    write_csv(table, output)
    statuses = table["status"].value_counts().to_dict()
    found = ", ".join(f"{n} {name}" for name, n in statuses.items())
    echo(f"Wrote {counted(len(table), 'record')} to {output}: {found}", err=as_json)
    for text in warnings:
        note(f"Note: {text}")
    if as_json:
        sources = {r: {"from": s, "units": u, "how": how} for r, s, u, how in rows}
        document = {"format": 1, "scheme": scheme, "inputs": sources, "statuses": statuses}
        print_json(document | {"notes": record.notes + warnings})

"""Choose among a tower's deviations and carbon dioxide.

No profile needs them. So they are judged after the other columns, whose meanings they cannot
change, and one that is in doubt is left out where another would stop the reading.
"""

from jaxsl.io.meanings._column import NO_HEIGHT, Column, in_use


def choose_extras(extras: list[Column]) -> None:
    """Leave out those with no height, those that may be no sonic's, and second accounts."""
    sonics = {column.place for column in in_use(extras, "sigma_w")}
    for column in in_use(extras):
        stem = column.parsed.stem
        by_name = column.variable == "sigma_theta" and "variable" not in column.said
        if column.problem and not column.named:
            column.ignored = column.problem
        elif column.height is None and column.variable != "co2_flux":
            column.ignored = NO_HEIGHT
        elif by_name and stem == "sigmatheta" and not column.unit:
            column.ignore("with no unit, it may be the deviation of the direction")
        elif by_name and "son" not in stem and column.place not in sonics:
            column.ignore("with no sigma_w at its height, it may be no sonic's")

    def rank(column: Column) -> tuple[bool, bool, int]:
        return column.unit[-3:] == "/m3", "mixing" in column.parsed.stem, column.rank

    for column in in_use(extras):
        rivals = [c for c in in_use(extras, column.variable) if c.place == column.place]
        if rank(column) > min(map(rank, rivals)):
            column.ignore("another column gives it more directly")

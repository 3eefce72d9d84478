"""Finds the column that a look-up table is declared to be joined on."""

from apexdp.v1 import schema_pb2


def joined_on(
    dataset: schema_pb2.Dataset, name: str, on: str
) -> list[tuple[schema_pb2.Lookup | None, int]]:
    """The columns that `on` could mean for the look-up table called `name`, ignoring case.

    Each is given as its look-up table, or None for the dataset, and its index there. A column of
    the dataset hides all others. A valid description has exactly one for each look-up table.
    """
    wanted = on.casefold()
    for at, column in enumerate(dataset.columns):
        if column.name.casefold() == wanted:
            return [(None, at)]
    return [
        (table, at)
        for table in dataset.lookups
        if table.name != name
        for at, column in enumerate(table.columns)
        if wanted in (column.name.casefold(), f"{table.name}.{column.name}".casefold())
    ]

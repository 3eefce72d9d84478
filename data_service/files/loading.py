"""Copy an owner's CSV or Parquet file into a typed table, and report what did not fit.

All that can fail on a cell fails here, in front of the owner, and never during a query.
"""

from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path

import duckdb
from sqlglot import exp

from apexdp._errors import InvalidInput
from apexdp._schema import TYPE_NAMES, constant
from apexdp.v1 import schema_pb2, source_pb2
from data_service import engine
from data_service.files import csv_file

FORMAT_VERSION = 1

_STORED_TYPES = {
    "integer": "BIGINT",
    "number": "DOUBLE",
    "category": "VARCHAR",
    "boolean": "BOOLEAN",
    "date": "DATE",
    "timestamp": "TIMESTAMP",
    "text": "VARCHAR",
}


def load(
    source: source_pb2.Source,
    columns: Sequence[schema_pb2.Column],
    target: Path,
    check: Callable[[Path], Path],
    progress: Callable[[str, float | None], None],
) -> source_pb2.LoadReport:
    """Write the table to `target`, whose folder is scratch space."""
    path = check(Path(source.path))
    progress("Reading rows", None)
    # The engine reads a plain name in the scratch folder, so * and ? in a path are not patterns.
    alias = target.with_name("source")
    names = [column.name for column in columns]
    try:
        if not path.is_file():
            raise InvalidInput(f"There is no file {path}. Mend the path under [source].")
        with path.open("rb") as file:
            is_parquet = file.read(4) == b"PAR1"
        if is_parquet:
            alias.symlink_to(path)
        else:
            csv_file.as_utf8(path, source.encoding, alias)
        with engine.connect(target, read_only=False, readable=[str(alias)]) as connection:
            connection.execute(resources.files(__package__).joinpath("casts.sql").read_text())
            if is_parquet:
                cells = _open_parquet(connection, alias, names)
            else:
                cells = _open_csv(connection, alias, names, header=not source.no_header)
            return _store(connection, columns, cells, list(source.missing))
    except OSError as error:
        raise InvalidInput(f"Cannot load {path}: {error.strerror}.") from None
    except duckdb.Error as error:
        cause = str(error).partition("Possible")[0].replace(str(alias), path.name)
        lines = " ".join(cause.split("\n")[:3])
        raise InvalidInput(f"Cannot read {path}. Mend the file and add it again. {lines}") from None


def _call(macro: str, *arguments: exp.Expr) -> exp.Expr:
    return exp.Anonymous(this=macro, expressions=[argument.copy() for argument in arguments])


def _open_parquet(
    connection: duckdb.DuckDBPyConnection, path: Path, names: list[str]
) -> list[tuple[exp.Expr, str]]:
    """Define the view `source`, and return each column's place in it and its type there."""
    relation = connection.read_parquet(str(path))
    relation.create_view("source")
    return [
        (exp.column(relation.columns[at], quoted=True), str(relation.types[at]))
        for at in csv_file.find_columns(names, relation.columns)
    ]


def _open_csv(
    connection: duckdb.DuckDBPyConnection, path: Path, names: list[str], *, header: bool
) -> list[tuple[exp.Expr, str]]:
    layout = csv_file.layout(path, names, header=header)
    fields = [f"field{at}" for at in range(layout.width)]
    relation = connection.read_csv(
        str(path),
        auto_detect=False,
        header=False,
        skiprows=layout.skip,
        sep=layout.separator,
        quotechar='"',
        escapechar='"',
        columns=dict.fromkeys(fields, "VARCHAR"),
    )
    filled = exp.or_(*(_call("trimmed", exp.column(field)).neq("") for field in fields))
    # A row of empty cells is a spreadsheet's blank line.
    relation.filter(filled.sql("duckdb")).create_view("source")
    return [(exp.column(fields[at]), "VARCHAR") for at in layout.places]


def _store(
    connection: duckdb.DuckDBPyConnection,
    columns: Sequence[schema_pb2.Column],
    cells: list[tuple[exp.Expr, str]],
    missing: list[str],
) -> source_pb2.LoadReport:
    values, failures = [], []
    for at, (column, (cell, found_type)) in enumerate(zip(columns, cells, strict=True)):
        value, failure = _read(cell, found_type, TYPE_NAMES[column.type], missing)
        values.append(value.as_(f"c{at}"))
        failures += [_call("count", failure), _call("any_value", failure)]
    stored = exp.select(*values).from_("source").ctas("cells")
    connection.execute(stored.sql("duckdb"))
    counted = exp.select(exp.Count(this=exp.Star()), *failures).from_("source")
    rows, *unreadable = connection.execute(counted.sql("duckdb")).fetchall()[0]

    connection.execute("DROP VIEW source")
    connection.execute("CREATE TABLE format AS SELECT ? AS version", [FORMAT_VERSION])
    connection.execute("CREATE TABLE columns (name VARCHAR, type INTEGER, stored_as VARCHAR)")
    report = source_pb2.LoadReport(rows=rows)
    for at, column in enumerate(columns):
        connection.execute(
            "INSERT INTO columns VALUES (?, ?, ?)", [column.name, column.type, f"c{at}"]
        )
        outside, example = _outside(connection, column, exp.column(f"c{at}"))
        report.columns.add(
            name=column.name,
            unreadable=unreadable[2 * at],
            unreadable_example=(unreadable[2 * at + 1] or "")[:100],
            outside=outside,
            outside_example=example[:100],
        )
    return report


def _read(
    cell: exp.Expr, found_type: str, kind: str, missing: list[str]
) -> tuple[exp.Expr, exp.Expr]:
    """A cell's value, and its text if it is there but unreadable."""
    stored_type = _STORED_TYPES[kind]
    if found_type == stored_type and kind in ("integer", "number") and not missing:
        return _call("not_nan", cell), exp.cast(exp.null(), "VARCHAR")
    # Going through text gives a float32 its shortest spelling: 0.1 stays 0.1.
    spellings = exp.cast(
        exp.convert([word.strip() for word in missing]), "VARCHAR[]", dialect="duckdb"
    )
    text = _call("present", _call("trimmed", exp.cast(cell, "VARCHAR")), spellings)
    value = exp.cast(_call(f"read_{kind}", text), stored_type, dialect="duckdb")
    failed = value.is_(exp.null()).and_(_call("is_nan", text).not_())
    return value, exp.case().when(failed, text)


def _outside(
    connection: duckdb.DuckDBPyConnection, column: schema_pb2.Column, cell: exp.Column
) -> tuple[int, str]:
    """How many cells the schema does not expect, and one of them."""
    expected: exp.Expr
    parameters: list[object]
    if column.values:
        expected = _call("list_contains", exp.Placeholder(), cell)
        parameters = [list(column.values)]
    elif column.HasField("min"):
        expected = cell.between(exp.Placeholder(), exp.Placeholder())
        bounds = [constant(column.min), constant(column.max)]
        is_number = column.type == schema_pb2.COLUMN_TYPE_NUMBER
        parameters = [float(str(bound)) if is_number else bound for bound in bounds]
    else:
        return 0, ""
    found = exp.select(_call("count", cell), exp.cast(_call("any_value", cell), "VARCHAR"))
    query = found.from_("cells").where(expected.not_())
    count, example = connection.execute(query.sql("duckdb"), parameters).fetchall()[0]
    return count, example or ""

"""How long PostgreSQL takes to count rows by category for us, beside a plain GROUP BY.

It starts a server on loopback, from the folder in POSTGRES_BIN or else from Debian's. Our time
covers connecting, describing the table and the scan, but neither noise nor padding.
"""

import os
import sys
import tempfile
from pathlib import Path

from benchmarks.markdown import print_table
from benchmarks.scan import median_times
from data_service.engines.catalog import Catalog
from data_service.ingest.folders import AllowedFolders
from data_service.ingest.table_file import file_loader
from tests.compiling import schema
from tests.engines import hosts, servers
from tests.engines.checking import add, around, scanned

ROWS = 200_000
CATEGORIES = (4, 400, 4_000, 40_000)


def compared(host, tables, categories):
    names = [f"category {number}" for number in range(categories)]
    source = host.put({"x": "text"}, ([names[row % categories]] for row in range(ROWS)))
    host.server.admin.execute(f"ANALYZE {source['table']}")
    table_id, _ = add(tables, source, schema(x="text"))

    def ours():
        with tables.opened(table_id) as table:
            ((_, totals),) = scanned(table, [[around(table, "x", names)]])
        if totals != [ROWS // categories] * categories:
            raise RuntimeError("The counts are wrong.")

    def plain():
        host.server.admin.execute(
            f"SELECT x, count(*) FROM {source['table']} GROUP BY x"
        ).fetchall()

    mine, other = median_times(ours, plain, rounds=5)
    return [f"{categories:,}", f"{mine:,.0f}", f"{other:,.0f}", f"{mine / other:.3g}"]


def main():
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
    if "POSTGRES_BIN" not in os.environ:
        if not installed:
            sys.exit("Install PostgreSQL, and set POSTGRES_BIN to the folder that holds initdb.")
        os.environ["POSTGRES_BIN"] = str(installed[-1])
    os.environ[servers.PASSWORD_ENV] = servers.PASSWORD
    with servers.postgres() as server, tempfile.TemporaryDirectory() as scratch:
        host, tables = (
            hosts.InPostgres(server),
            Catalog(Path(scratch), file_loader(AllowedFolders([]))),
        )
        print_table(
            f"PostgreSQL, {ROWS:,} rows",
            ["Categories", "apexdp, ms", "Plain GROUP BY, ms", "Ratio"],
            [compared(host, tables, categories) for categories in CATEGORIES],
        )


if __name__ == "__main__":
    main()

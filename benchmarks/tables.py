"""The paper's two tables, published with a budget that no benchmark uses up."""

import json
import os
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import duckdb

from benchmarks.queries import PAPER_ROWS
from benchmarks.truth import described
from tests.harness import PLAIN, UNPADDED, Cluster


def data_folder():
    if not os.environ.get("APEX_DATA_DIR"):
        sys.exit("Set APEX_DATA_DIR to the folder that holds adult/ and taxi/.")
    return Path(os.environ["APEX_DATA_DIR"]).resolve()


def publish(cluster, folder, dataset, rows=None, budget=PLAIN, top=UNPADDED):
    """With `rows`, a Parquet file's rows are repeated in order until there are so many."""
    description = described(folder, dataset)
    source = description["source"] | {"path": str(folder / dataset / description["source"]["path"])}
    if rows not in (None, description["rows"]):
        repeated = cluster.folder / f"{dataset}.parquet"
        _repeat(source["path"], description["rows"], rows, repeated)
        source["path"] = str(repeated)
    text = (folder / dataset / f"{dataset}.toml").read_text(encoding="utf-8")
    path = cluster.folder / f"{dataset}.toml"
    path.write_text(
        f'name = "{dataset}"\nrows = {rows or description["rows"]}\n{top}\n[source]\n'
        + "".join(f"{key} = {json.dumps(value)}\n" for key, value in source.items())
        + f"[budget]\nepsilon = 1e9\n{budget}\n{text[text.index('[columns]') :]}",
        encoding="utf-8",
    )
    cluster.add(path)


def _repeat(source, size, rows, target):
    with duckdb.connect() as database:
        database.sql(
            "SELECT cells.* EXCLUDE (file_row_number) "
            "FROM read_parquet($source, file_row_number = true) cells, range($copies) copies(copy) "
            "WHERE copy * $size + file_row_number < $rows",
            params={"source": source, "copies": rows // size + 1, "size": size, "rows": rows},
        ).write_parquet(str(target))


@contextmanager
def paper_tables(folder):
    """A client of three new services, which hold both tables at the paper's sizes."""
    with tempfile.TemporaryDirectory() as scratch, Cluster(scratch) as cluster:
        for dataset, rows in PAPER_ROWS.items():
            publish(cluster, folder, dataset, rows)
        with cluster.client() as client:
            yield client

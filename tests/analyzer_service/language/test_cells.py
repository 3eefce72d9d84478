"""On random schemas, cells times W equal direct evaluation, and Δ bounds every row."""

import math

import pytest

from apexdp._services.workload import Workload
from apexdp.v1 import data_pb2
from data_service.engines.catalog import Catalog
from data_service.ingest.folders import AllowedFolders
from data_service.ingest.table_file import file_loader
from data_service.privacy.counts import Rows
from data_service.privacy.scans.readings import Reading
from data_service.privacy.scans.totals import scan_totals
from gateway.dataset_files import reader
from tests.analyzer_service.language.predicates import Writer, in_apex, in_duckdb
from tests.analyzer_service.language.test_differential import WORLDS
from tests.analyzer_service.language.worlds import World
from tests.compiling import bin_query, compiled
from translator_service.sensitivity import sensitivity
from translator_service.shape import shape_of

WORKLOADS = 40


def random_bins(writer):
    """The list in the braces, and each bin's predicate."""
    entries, predicates = [], []
    for _ in range(writer.pick(1, 2, 4, 8)):
        predicate, groups = writer.predicate(writer.pick(0, 0, 2)), writer.groups()
        if groups.keys is None:
            entries.append(f"{groups.text} AND {predicate}")
            predicates += [f"{each} AND {predicate}" for each in groups.conditions]
        else:
            more = writer.pick([], [f"NOT {predicate}"], groups.conditions[:3])
            entries += [predicate, *more]
            predicates += [predicate, *more]
    return ", ".join(entries), predicates


@pytest.mark.parametrize("seed", range(2 * WORLDS))
def test_counts_and_sensitivity(tmp_path, seed):
    world = World(seed, tmp_path / "world")
    request = reader.read(world.path)
    tables = Catalog(tmp_path / "tables", file_loader(AllowedFolders([tmp_path])))
    load = data_pb2.LoadTableRequest(source=request.source, columns=request.dataset.columns)
    reached = 0
    with tables.opened(tables.add(load)[0]) as table:
        for number in range(WORKLOADS):
            bins, predicates = random_bins(Writer(world, seed * WORKLOADS + number))
            print(bins)
            text = bin_query(in_apex(bins), dataset=world.name)
            workload = Workload.from_message(compiled(text, request.dataset).workload)
            tests = ", ".join(f"({in_duckdb(each)}) IS TRUE" for each in predicates)
            rows = world.database.execute(f"SELECT {tests} FROM {world.source()}").fetchall()

            shape = shape_of(workload, ())
            axes = [list(group.axes.values()) for group in workload.groups]
            scans = scan_totals(table, Reading(groupings=axes, summands=[None]), math.inf)
            cells = Rows(workload, [(points, totals) for points, (totals,) in scans])
            counts = cells.bin_counts(shape.sensitivities).tolist()
            assert counts == [sum(column) for column in zip(*rows, strict=True)]

            deepest = max(map(sum, rows))
            searched = sum(sensitivity(group, None, None) for group in workload.groups)
            assert deepest <= min(shape.sensitivity, searched)
            reached += deepest == shape.sensitivity
    assert reached >= WORKLOADS // 5

"""These tests run on DuckDB. With APEX_ENGINES set, they also start PostgreSQL and Spark."""

import os

import pytest

from data_service.engines.catalog import Catalog
from data_service.ingest.folders import AllowedFolders
from data_service.ingest.table_file import file_loader
from tests.engines import hosts, servers
from tests.harness import Cluster

ENGINES = ["duckdb", *os.environ.get("APEX_ENGINES", "").split()]

collect_ignore_glob = [f"test_{name}*.py" for name in ("postgres", "spark") if name not in ENGINES]
collect_ignore = [] if ENGINES[1:] else ["test_stalls.py", "test_extremes.py"]


@pytest.fixture(scope="session")
def cells_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cells")


@pytest.fixture(scope="session")
def duckdb(cells_folder):
    return hosts.Files(cells_folder)


@pytest.fixture(scope="session")
def postgres():
    with servers.postgres() as server, pytest.MonkeyPatch.context() as patch:
        patch.setenv(servers.PASSWORD_ENV, servers.PASSWORD)
        yield hosts.InPostgres(server)


@pytest.fixture(scope="session")
def spark(cells_folder):
    with servers.spark() as server:
        yield hosts.InSpark(server, cells_folder)


@pytest.fixture(scope="session", params=ENGINES)
def host(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session", params=ENGINES[1:])
def remote_host(request):
    """Each engine whose tables are queried in place."""
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def tables(tmp_path_factory, cells_folder):
    """A data service's tables, in this process."""
    return Catalog(tmp_path_factory.mktemp("tables"), file_loader(AllowedFolders([cells_folder])))


@pytest.fixture(scope="session")
def services(tmp_path_factory):
    """A cluster whose data service knows the database's password."""
    variables = {"data": {servers.PASSWORD_ENV: servers.PASSWORD}}
    with Cluster(tmp_path_factory.mktemp("services"), variables=variables) as running:
        yield running

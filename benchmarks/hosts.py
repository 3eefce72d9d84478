"""An engine to put a benchmark's tables in. `.ci/engines` shows what the servers need."""

from contextlib import contextmanager

from tests.engines import hosts, servers

ENGINES = ("duckdb", "postgres", "spark")


@contextmanager
def host_of(engine, folder):
    if engine == "duckdb":
        yield hosts.Files(folder)
    elif engine == "postgres":
        with servers.postgres() as server:
            yield hosts.InPostgres(server)
    else:
        with servers.spark() as server:
            yield hosts.InSpark(server, folder)

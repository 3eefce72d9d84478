import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import pytest
from hypothesis import HealthCheck, settings

from tests.harness import Cluster

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

# These pass however slowly they run. `.ci/run` runs them at a low priority, beside all the others.
UNTIMED = (
    "analyzer_service/",
    "audits/",
    "data_service/",
    "fuzz/",
    "integration/test_install.py",
    "translator_service/",
)
TIMED = ("data_service/timing/",)  # the exceptions among them
# These have the longest files. They start first, so that no worker ends with one while others idle.
LONGEST = ("integration/test_install.py", "audits/", "manual/", "integration/")


def pytest_configure(config):
    config.addinivalue_line("markers", "untimed: passes however slowly it runs")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    def is_in(item, places):
        return item.nodeid.removeprefix("tests/").startswith(places)

    for item in items:
        if is_in(item, UNTIMED) and not is_in(item, TIMED):
            item.add_marker("untimed")
    items.sort(key=lambda item: [not is_in(item, place) for place in LONGEST])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("APEX_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"A skip is a failure here: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public tables: adult, taxi, pums and citations."""
    if not os.environ.get("APEX_DATA_DIR"):
        pytest.skip("APEX_DATA_DIR is not set")
    return Path(os.environ["APEX_DATA_DIR"]).resolve()


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """Shared by many tests: publish datasets of your own, and do not stop it."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running


@pytest.fixture(scope="session")
def client(cluster):
    with cluster.client() as connected:
        yield connected


@pytest.fixture
def own_cluster(tmp_path):
    with Cluster(tmp_path) as running:
        yield running

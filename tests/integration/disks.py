"""A disk that takes no more writes."""

import resource
from contextlib import contextmanager

import pytest


@contextmanager
def files_capped(cluster, size, service="analyzer"):
    """The kernel refuses a service's writes past this offset, even if it runs as root."""
    if not hasattr(resource, "prlimit"):
        pytest.skip("Capping another process needs Linux")
    pid = cluster.processes[service].pid
    usual = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)

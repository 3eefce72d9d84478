"""A small table whose categories contain code, to check that labels are always shown as text."""

import json
import subprocess
from contextlib import contextmanager

from tests.harness import APEX, environment

SCRIPT = "<script>document.title='run'</script><img src=x onerror=\"document.title='run'\">"
FORMULA = "=1+1"
ESCAPES = "\x1b]0;run\x07\x1b[2J\x9b31m"
ESCAPED = r"\x1b]0;run\x07\x1b[2J\x9b31m"
DOLLARS = r"$\nosuch$ it's"
WARDS = ["plain", SCRIPT, FORMULA, ESCAPES, DOLLARS]
SHOWN = ["plain", SCRIPT, FORMULA, ESCAPED, DOLLARS]
COUNTS = [500, 400, 300, 200, 100]

COLUMNS = {
    "age": 'type = "integer", min = 0, max = 100',
    "ward": f'type = "category", values = {json.dumps(WARDS)}',
    "bed days": 'type = "number", min = 0, max = 50',
}
ROWS = [[at % 100, ward, 10] for ward, n in zip(WARDS, COUNTS, strict=True) for at in range(n)]
EXACT = "ERROR 0.5 CONFIDENCE 0.999999999999"


def publish(cluster, **settings):
    return cluster.publish(COLUMNS, ROWS, **settings)


def by_ward(dataset, accuracy=EXACT):
    return f"SELECT ward, COUNT(*) FROM {dataset} GROUP BY ward {accuracy}"


@contextmanager
def console(*arguments, **variables):
    """The URL of a running `apex web`, which must stop cleanly and without a complaint."""
    with subprocess.Popen(
        [*APEX, "web", "--port", "0", *arguments],
        env=environment(**variables),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            line = process.stdout.readline()
            assert line.startswith("listening on http://127.0.0.1:"), process.stderr.read()
            yield line.split()[-1]
        finally:
            process.terminate()
            _, errors = process.communicate(timeout=60)
    assert (process.returncode, errors.count("\n")) == (0, 1), errors

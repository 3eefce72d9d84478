import re
import subprocess
import sys

import pytest

from tests.harness import ROOT, environment


@pytest.mark.parametrize(
    ("target", "runs"), [("text", 1500), ("query", 1000), ("workload", 150), ("plan", 600)]
)
def test_a_short_run_reaches_new_code_and_finds_no_crash(tmp_path, target, runs):
    pytest.importorskip("atheris")
    run = subprocess.run(
        [sys.executable, "-m", "tests.fuzz", target, tmp_path, f"-runs={runs}", "-seed=1"],
        cwd=ROOT,
        env=environment(),
        capture_output=True,
        text=True,
        errors="replace",
    )
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[-3000:]
    first, *_, last = map(int, re.findall(r"cov: (\d+)", run.stderr))
    assert last > first > 50

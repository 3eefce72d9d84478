"""Examples from the manual, run as they are written."""

import os
import subprocess
import sysconfig

from tests.harness import environment
from tests.manual.blocks import blocks


def examples(page, heading, language="sh"):
    """The code blocks between a heading and the next one."""
    found = blocks(f"docs/{page}")
    return [each.text for each in found if (each.heading, each.language) == (heading, language)]


def shell(script, folder, port=0, **variables):
    """Its output. The manual's port is replaced, so that it reaches the test's own server."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    run = subprocess.run(
        ["bash", "-euc", script.replace("localhost:50051", f"localhost:{port}")],
        cwd=folder,
        env=environment(PATH=path, **variables),
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout

"""Installed outside the checkout, with only the dependencies that it declares."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.harness import ROOT, environment


def run(folder, *command):
    variables = environment()
    del variables["PYTHONPATH"]
    variables["PATH"] = os.pathsep.join([str(folder / "venv/bin"), variables["PATH"]])
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    """Built from just the files that the Dockerfile copies."""
    source = folder / "source"
    source.mkdir()
    for copied in re.findall(r"(?m)^COPY ([^-].*) \S+$", (ROOT / "Dockerfile").read_text()):
        for name in copied.split():
            assert f"!{name}" in (ROOT / ".dockerignore").read_text().splitlines()
            if (ROOT / name).is_dir():  # other tests may be writing bytecode into it
                shutil.copytree(ROOT / name, source / name, ignore=lambda *_: ["__pycache__"])
            else:
                shutil.copy(ROOT / name, source / name)
    run(folder, sys.executable, "-m", "build", "--wheel", "--outdir", "dist", source)
    shutil.rmtree(source)
    (built,) = folder.glob("dist/*.whl")
    return built


def git_url(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("This is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.fixture(scope="module")
def outside(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outside")
    run(folder, sys.executable, "-m", "venv", "--without-pip", "venv")
    return folder


@pytest.mark.parametrize("package", [wheel, git_url])
def test_the_demo_runs(outside, package):
    pip = (sys.executable, "-m", "pip", "--python", outside / "venv/bin/python")
    pinned = ("--constraint", ROOT / "constraints.txt")
    run(outside, *pip, "install", "--no-compile", *pinned, package(outside))
    try:
        found = run(outside, "python", "-c", "import gateway; print(gateway.__file__)")
        assert found.startswith(str(outside / "venv"))
        shown = run(outside, outside / "venv/bin/apex", "demo")
    finally:
        run(outside, *pip, "uninstall", "--yes", "apexdp")
    assert shown.count("$ apex ask") == 8
    assert "denied" in shown.lower()

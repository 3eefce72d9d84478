"""Other tools, each run by a script here, in an environment of its own."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_path

_HERE = Path(__file__).parent


def _python(name):
    """The peer's environment, made on first use from the requirements beside its script."""
    folder, wanted = user_cache_path("apexdp") / name, _HERE / f"{name}.txt"
    python, installed = folder / "bin/python", folder / "installed.txt"
    if not installed.exists() or installed.read_text() != wanted.read_text():
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", wanted], check=True)
        installed.write_text(wanted.read_text())
    return python


@contextmanager
def peer(name, data):
    """A function that has the peer answer its question once."""
    command = [_python(name), _HERE / f"{name}.py", data]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:

        def ask():
            print(file=process.stdin, flush=True)
            if not int(process.stdout.readline() or 0):
                raise RuntimeError(f"{name} gave no answer.")

        yield ask

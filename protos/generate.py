"""Regenerate the stubs in apexdp/v1, or with --check fail if they differ from the contracts."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

PROTOS = Path(__file__).resolve().parent
STUBS = PROTOS.parent / "apexdp" / "v1"


def generate() -> dict[str, bytes]:
    contracts = sorted(str(path.relative_to(PROTOS)) for path in PROTOS.rglob("*.proto"))
    plugins = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    with tempfile.TemporaryDirectory() as out:
        outputs = [f"--{kind}_out={out}" for kind in ("python", "grpc_python")]
        outputs += [f"--{kind}_out=quiet:{out}" for kind in ("mypy", "mypy_grpc")]
        subprocess.run(
            [sys.executable, "-m", "grpc_tools.protoc", "-I.", *outputs, *contracts],
            cwd=PROTOS,
            env={**os.environ, "PATH": plugins},
            check=True,
        )
        with_service = {
            f"{Path(name).stem}_pb2_grpc"
            for name in contracts
            if "\nservice " in (PROTOS / name).read_text(encoding="utf-8")
        }
        return {
            path.name: path.read_bytes()
            for path in Path(out).rglob("*_pb2*")
            if path.stem.endswith("_pb2") or path.stem in with_service
        }


def main() -> None:
    fresh = generate()
    stored = {path.name: path.read_bytes() for path in STUBS.glob("*_pb2*")}
    stale = sorted(name for name in fresh | stored if fresh.get(name) != stored.get(name))
    if stale and "--check" in sys.argv:
        sys.exit(f"Stubs differ from the contracts: {', '.join(stale)}. Run `make protos`.")
    for name in stale:
        if name in fresh:
            (STUBS / name).write_bytes(fresh[name])
        else:
            (STUBS / name).unlink()


if __name__ == "__main__":
    main()

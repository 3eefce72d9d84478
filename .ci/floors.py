"""Write two files for pip, in the folder that is named.

requirements.txt pins every runtime dependency and extra to the lowest version that pyproject.toml
declares. constraints.txt keeps every other package at the version that CI usually runs.
"""

import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent


def pinned(requirement: str) -> str:
    """Turn `name>=1.2` into `name==1.2`, keeping any extras, upper bound and marker."""
    if not re.match(r"[^;]*>=", requirement):
        sys.exit(f"{requirement} has no lowest version. Give it one with >= in pyproject.toml.")
    return requirement.replace(">=", "==", 1)


def packages(requirement: str) -> set[str]:
    """The normalised names that it fixes. `psycopg[binary]` needs its own `psycopg-binary`."""
    name, *extras = re.findall(r"[\w.-]+", re.split(r"[<=>!~;]", requirement)[0])
    return {re.sub(r"[_.]", "-", x).lower() for x in (name, *(f"{name}-{y}" for y in extras))}


def main(folder: Path) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [listed for name, listed in project["optional-dependencies"].items() if name != "dev"]
    floors = [pinned(each) for listed in (project["dependencies"], *extras) for each in listed]
    ours = {name for each in floors for name in packages(each)}
    usual = re.findall(r"(?m)^\w.*", (ROOT / "constraints.txt").read_text(encoding="utf-8"))
    (folder / "requirements.txt").write_text("\n".join(floors))
    (folder / "constraints.txt").write_text("\n".join(x for x in usual if not packages(x) & ours))


if __name__ == "__main__":
    main(Path(sys.argv[1]))

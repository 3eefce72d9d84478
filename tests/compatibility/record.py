"""Record this release: its contracts, its public names, and a home that it has used."""

import json
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import tomllib
from contextlib import suppress
from pathlib import Path

from apexdp import QueryDenied
from tests.compatibility import surface
from tests.harness import ROOT, Cluster, write_dataset

RELEASES = Path(__file__).parent / "releases"

COLUMNS = {
    "age": 'type = "integer", min = 0, max = 9',
    "cost": 'type = "number", min = -5, max = 50',
    "ward": 'type = "category", values = ["A", "B"]',
    "insured": 'type = "boolean"',
    "day": 'type = "date", min = 2024-01-01, max = 2024-12-31',
    "seen": 'type = "timestamp"',
    "note": 'type = "text"',
}
ROWS = [
    [
        at % 10,
        at / 8,
        "AB"[at % 2],
        at % 3 == 0,
        f"2024-03-{1 + at % 28:02}",
        "2024-03-01 08:30",
        f"n{at // 3}",
    ]
    for at in range(300)
]
SETTINGS = {
    "pure": {"more": '[joins.wards]\npath = "wards.csv"\non = "ward"'},
    "people": {"budget": "delta = 1e-6", "more": '[person]\nid = "note"\nmax_rows = 2'},
}
QUERIES = [
    "SELECT ward, COUNT(*) FROM {} WHERE insured GROUP BY ward ERROR 60",
    "SELECT ward, COUNT(*) FROM {} WHERE insured GROUP BY ward ERROR 50",
    "SELECT ward, AVG(cost) FROM {} WHERE age > 1 GROUP BY ward ERROR 20 MIN COUNT 100",
    "SELECT MEDIAN(age) FROM {} WHERE day >= '2024-03-10' AND LENGTH(note) = 3 ERROR 90",
    "SELECT age, SUM(cost) FROM {} GROUP BY age ORDER BY COUNT(*) DESC LIMIT 2 ERROR 900",
    "BIN {} ON COUNT(*) WHERE W = {{PREFIX(age, 1)}} HAVING COUNT(*) > 100 ERROR 70",
]
EXACT = (
    "SELECT age, COUNT(*) FROM {} WHERE cost > 1.5 AND seen < '2024-03-02' AND note <> 'n9' "
    "GROUP BY age ERROR 0.5 CONFIDENCE 0.999999999999"
)


def use(cluster, files):
    """Returns what a later release must find."""
    files.mkdir()
    (files / "wards.csv").write_text("ward,floor\nA,1\nB,2\n")
    found = {"tokens": {}, "datasets": {}}
    for name, settings in SETTINGS.items():
        path = write_dataset(files, COLUMNS, ROWS, name=name, epsilon=5000, **settings)
        cluster.add(path)
        found["tokens"] |= {who: cluster.analyst(who, name, 9) for who in ("kept", "revoked")}
        with cluster.client() as owner, cluster.client(found["tokens"]["kept"]) as analyst:
            exact = [each.value for each in owner.ask(EXACT.format(name)).bins]
            cluster.add(path)
            asked = [text.format(name) for text in QUERIES]
            for number, text in enumerate([*asked, EXACT.format(name)]):
                with suppress(QueryDenied):
                    analyst.ask(text, request_id=f"{name}{number}")
            found["datasets"][name] = {
                "describe": owner.describe(name).to_dict(),
                "budget": owner.budget(name).to_dict(),
                "history": [entry.to_dict() for entry in owner.history(name)],
                "allowance": analyst.budget(name).to_dict(),
                "quote": analyst.quote(asked[1]).to_dict(),
                "replay": analyst.ask(asked[2], request_id=f"{name}2").to_dict(),
                "asked": asked,
                "exact": [EXACT.format(name), exact],
            }
    with cluster.owner() as owner:
        owner.revoke("revoked")
    return found


def _of_any_machine(member):
    if Path(member.name).name in ("logs", "allowed_folders", "address"):
        return None
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def main():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    folder = RELEASES / version
    if folder.exists():
        sys.exit(f"Release {version} is recorded already. Raise the version in pyproject.toml.")
    folder.mkdir(parents=True)
    buf = Path(sysconfig.get_path("scripts"), "buf")
    image = ["--exclude-source-info", "--output", folder / "contracts.binpb"]
    subprocess.run([buf, "build", ROOT / "protos", *image], check=True)
    (folder / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(surface.lines())))
    with tempfile.TemporaryDirectory() as scratch:
        with Cluster(scratch) as cluster:
            found = use(cluster, Path(scratch, "files"))
        Path(scratch, "found.json").write_text(json.dumps(found))
        with tarfile.open(folder / "home.tar.xz", "w:xz") as archive:
            for name in ("home", "files", "found.json"):
                archive.add(Path(scratch, name), name, filter=_of_any_machine)


if __name__ == "__main__":
    main()

"""Someone who follows one page from top to bottom, in an empty folder with a home of their own.

sh, console   Run by bash. Exported variables last until the next heading. A command that must
              fail ends with "# exits with N". `apex serve` and `apex web` run on in the background.
sql           Each query is asked. A block that says "-- refused" must be refused.
python        Run in one namespace, with APEX_SERVER and APEX_TOKEN set.
toml          Read as a dataset file, once it is laid over the demo's.
json          Parsed.
title="NAME"  After any language: saved under that name instead.
"""

import json
import os
import re
import signal
import tomllib
from contextlib import chdir, suppress
from decimal import Decimal
from pathlib import Path
from unittest.mock import patch

import pytest

import apexdp
from analyzer_service.api import descriptions
from gateway.commands import sample_table
from gateway.connection.owner_client import as_owner
from gateway.connection.session import Session
from gateway.dataset_files import reader
from gateway.launch.home import Home
from gateway.queries import statements
from tests.harness import eventually, free_port
from tests.integration.pages import shell

SHOWN_ONLY = ("text", "math", "mermaid")

# These set up, test or measure the project itself. test_references.py checks what they name.
NOT_RUN = re.compile(r"(?:make|pip install|git clone|docker-compose|python -m benchmarks\.|\.ci/)")

_PRELUDE = """
apex() {
    [[ $1 == serve || $1 == web ]] || { command apex "$@"; return; }
    local log=$(mktemp -p "$NOTES")
    "$(type -P apex)" "$@" >"$log" 2>&1 </dev/null &
    echo $! >>"$NOTES/pids"
    until grep -q '^listening on ' "$log"; do
        kill -0 $! || { cat "$log" >&2; return 1; }
        sleep 0.05
    done
}
exec </dev/null
"""
_MUST_FAIL = re.compile(r"(?m)^(.*?)\s+# exits with (\d).*$")


def _gone(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    return True


class Reader:
    def __init__(self, scratch):
        self.folder, self.notes = scratch / "folder", scratch / "notes"
        self.folder.mkdir()
        self.notes.mkdir()
        self.home, self.port = Home.at(scratch / "home"), free_port()
        self.settings = {"APEX_HOME": self.home.path, "APEX_PORT": self.port, "APEX_WEB_PORT": 0}
        self.heading, self.exported, self.namespace = None, {}, {}

    def close(self):
        pids = self.notes / "pids"
        for pid in reversed(pids.read_text().split() if pids.exists() else []):
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGTERM)
            eventually(lambda pid=pid: _gone(pid))

    def session(self):
        return Session(f"127.0.0.1:{self.port}", self.home.owner_token(), home=self.home)

    def publish_visits(self):
        with as_owner(self.session()) as owner:
            owner.add(reader.read(sample_table.write(self.folder)))

    def follow(self, block):
        if block.heading != self.heading:
            self.heading, self.exported = block.heading, {}
        if block.title:
            (self.folder / block.title).write_text(block.text, encoding="utf-8")
        elif block.language not in SHOWN_ONLY:
            ways = {"sh": self.sh, "sql": self.sql, "python": self.python, "toml": self.toml}
            (ways | {"json": json.loads})[block.language](block.text)

    def sh(self, text):
        script = "\n".join(line for line in text.splitlines() if not NOT_RUN.match(line))
        script = _MUST_FAIL.sub(r"status=0; \1 || status=$?; [[ $status == \2 ]]", script)
        script = script.replace("0.0.0.0", "127.0.0.1")  # tests listen on loopback only
        variables = self.settings | {"NOTES": self.notes} | self.exported
        shell(f'{_PRELUDE}{script}\nenv -0 >"$NOTES/env"', self.folder, self.port, **variables)
        pairs = (line.partition("=") for line in (self.notes / "env").read_text().split("\0"))
        self.exported = {name: value for name, _, value in pairs if name.startswith("APEX_")}

    def sql(self, text):
        queries = list(statements.split(text))
        assert queries
        with self.session().client() as client, as_owner(self.session()) as owner:
            for query in queries:
                if "-- refused" in text:
                    with pytest.raises(apexdp.InvalidQuery):
                        client.ask(query)
                    continue
                # Each must fit a budget of 1, whatever the page has spent before it.
                for dataset in client.datasets():
                    owner.set_budget(dataset.name, f"{client.budget(dataset.name).spent + 1:.9f}")
                client.ask(query)

    def python(self, text):
        session = self.session()
        variables = {"APEX_SERVER": session.address, "APEX_TOKEN": session.token} | self.exported
        text = text.replace(":50051", f":{self.port}")
        with patch.dict(os.environ, variables, MPLBACKEND="agg"), chdir(self.folder):
            exec(text, self.namespace)

    def toml(self, text):
        whole = sample_table.DATASET_FILE, text
        content = {k: v for x in whole for k, v in tomllib.loads(x, parse_float=Decimal).items()}
        descriptions.check(reader._request(content, self.folder).dataset)

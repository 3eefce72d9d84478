"""`apex shell`, from a pipe and in a terminal."""

import stat

import pexpect
import pyte
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prompt_toolkit.completion import CompleteEvent
from prompt_toolkit.document import Document

from apexdp._common.spelling import constant_text
from gateway.queries import statements
from gateway.shell.completion import SchemaCompleter
from gateway.shell.conversation import Conversation
from tests.gateway import wards
from tests.harness import APEX, PLAIN, environment, eventually


@pytest.mark.parametrize(
    ("script", "parts"),
    [
        ("a; b;; -- c; d", ["a", "b"]),
        ("a ERROR 1\nCONFIDENCE 99%\nselect b", ["a ERROR 1\nCONFIDENCE 99%", "select b"]),
        ("a {x,\nbin < 3} ERROR 1 -- c\nBIN b", ["a {x,\nbin < 3} ERROR 1", "BIN b"]),
        ("\\use a\nb ERROR 1\n  \\budget", ["\\use a", "b ERROR 1", "\\budget"]),
        ("\\advise a\nERROR 1; quit\n", ["\\advise a\nERROR 1", "quit"]),
        ("a 'never; closed", ["a 'never; closed"]),
    ],
)
def test_where_statements_end(script, parts):
    assert list(statements.split(script)) == parts


@given(st.lists(st.text("';\"\\-\n ERROR1BIN")), st.sampled_from([";", "\n", " -- it's;\n"]))
def test_nothing_inside_a_text_ends_a_statement(texts, between):
    queries = [f"SELECT {constant_text(text)} ERROR 1" for text in texts]
    assert list(statements.split(between.join(queries))) == queries
    assert not any(statements.finished(query.removesuffix("' ERROR 1")) for query in queries)


def test_only_a_query_waits_for_more_lines():
    assert all(map(statements.finished, ["", "n", "describe", "\\budget", "selct 1"]))
    assert not any(map(statements.finished, ["select 1", "-- c\nBIN a", "\\advise SELECT 1"]))


def test_completion(cluster, client):
    dataset = wards.publish(cluster)
    completer = SchemaCompleter(Conversation(client, 1, bool))

    def offered(marked):
        document = Document(marked.replace("|", ""), marked.index("|"))
        found = list(completer.get_completions(document, CompleteEvent()))
        assert all(each.display_text.isprintable() for each in found)
        return [each.text for each in found]

    where = f"SELECT COUNT(*) FROM {dataset} WHERE"
    assert offered(f"SELECT be| FROM {dataset.upper()}") == ['"bed days"', "BETWEEN"]
    assert offered(f'{where} "bed d|') == ['"bed days"']
    assert offered(f"{where} ward = |") == list(map(constant_text, wards.WARDS))
    assert offered(f"{where} WARD in ('=1+1', 'pl|") == ["'plain'"]
    assert offered(f"{where} age = 'pl|") == []
    assert dataset in offered("SELECT COUNT(*) FROM ta|")
    assert offered(f"{where} age > 1 sp|") == ["SPEND"]
    assert offered("SELECT STD|") == ["STDDEV("]
    assert offered("set ap|") == ["apex.spend"]
    assert offered("\\adv|") == ["\\advise"]


def test_a_piped_script_stops_at_its_first_denial(cluster, client):
    dataset = wards.publish(cluster, epsilon=1, budget=PLAIN)
    expensive, denied, never = (wards.by_ward(dataset, f"ERROR {error}") for error in (20, 1, 100))
    commands = ["\\help", "\\datasets", f"\\use {dataset}", "\\describe", f"\\quote {expensive}"]
    commands += [f"\\advise {expensive}", f"{expensive}\nCONFIDENCE 99%", "\\budget", "\\history"]
    run = cluster.apex("shell", input=";\n".join([*commands, denied, never]), COLUMNS=200)
    assert run.returncode == 3
    for words in ("to start with", "This quote", "This advice", "With 99%", "█░", "settled"):
        assert words in run.stdout
    assert wards.ESCAPED in run.stdout
    assert run.stdout.replace("\n", "").isprintable()
    assert run.stderr.startswith("Costs 3")
    assert [entry.state for entry in client.history(dataset)] == ["settled", "denied"]

    wrong = cluster.apex("shell", input="\\hepl")
    assert (wrong.returncode, "Did you mean 'help'?" in wrong.stderr) == (2, True)
    assert cluster.apex("shell", input="quit\n\\hepl").returncode == 0


class Terminal:
    """The shell behind a terminal emulator, which would obey an escape that got through."""

    def __init__(self, *arguments, **variables):
        self.screen = pyte.Screen(140, 120)
        self.stream = pyte.Stream(self.screen)
        variables = environment(TERM="xterm", PROMPT_TOOLKIT_NO_CPR=1, **variables)
        self.child = pexpect.spawn(
            APEX[0], [*APEX[1:], *arguments], env=variables, dimensions=(120, 140), encoding="utf-8"
        )

    def text(self):
        while self.child.expect([r"(?s).+", pexpect.TIMEOUT], timeout=0.02) == 0:
            self.stream.feed(self.child.after)
        return "\n".join(line.rstrip() for line in self.screen.display).rstrip()

    def type(self, keys, until):
        """What the screen holds, once it changes and ends as expected."""
        before = self.text() if keys else None
        self.child.send(keys)
        try:
            return eventually(
                lambda: (now := self.text()) != before and now.endswith(until) and now
            )
        except AssertionError:
            pytest.fail(self.text())

    def leave(self):
        self.child.sendeof()
        self.child.expect(pexpect.EOF)
        return self.child.wait()


def test_a_sitting_at_a_terminal(cluster, client, tmp_path):
    dataset = wards.publish(cluster, epsilon=1, budget=PLAIN)
    reach = {"APEX_SERVER": cluster.address(), "APEX_TOKEN": cluster.token(), "APEX_HOME": tmp_path}
    terminal, whole = Terminal("shell", dataset, **reach), f"{dataset} (ε 1, 100% left)>"
    terminal.type("", whole)
    terminal.type(f"SELECT ward, COUNT(*) FROM {dataset}\r", "…")
    terminal.type("GROUP BY wa\t", "GROUP BY ward")
    shown = terminal.type(" ERROR 20\r", "Ask it? [y/N]:")
    assert "Costs 23% of what is left" in shown
    terminal.type("\r", whole)
    assert client.history(dataset) == []

    terminal.type("\x1b[A", "ERROR 20")
    terminal.type("\r", "[y/N]:")
    shown = terminal.type("y\r", "77% left)>")
    assert "Type a query" in shown
    assert terminal.screen.title == ""
    rows = [line for line in shown.splitlines() if "█" in line]
    assert [row[:20] for row in rows] == [ward[:20].ljust(20) for ward in wards.SHOWN]
    assert rows[0].count("█") > rows[-1].count("█")

    assert "error: " in terminal.type("SELECT nosuch;\r", "77% left)>")
    terminal.type("half a query\x03", "77% left)>")
    assert terminal.leave() == 0
    assert len(client.history(dataset)) == 1

    assert stat.S_IMODE((tmp_path / "shell_history").stat().st_mode) == 0o600
    later = Terminal("shell", dataset, **reach)
    later.type("", "77% left)>")
    later.type("\x1b[A", "SELECT nosuch;")
    later.type("\x03", "77% left)>")
    assert later.leave() == 0

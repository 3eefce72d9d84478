"""What the manual names exists, and what is public is in the manual."""

import ast
import dataclasses
import inspect
import os
import re
import tomllib
from urllib.parse import unquote

import click
import pytest

import apexdp
from apexdp.v1 import analyzer_pb2, owner_pb2
from gateway.cli import apex
from gateway.shell.conversation import COMMANDS
from tests.harness import ROOT
from tests.manual.blocks import PAGES, anchors, blocks, code_spans, links, source

FLAG = re.compile(r"(?<![\w-])--[a-z][\w-]*")


def commands(command=apex, name="apex"):
    """Every command and group, by its full name."""
    found = {name: command}
    for each in command.list_commands(None) if isinstance(command, click.Group) else ():
        found |= commands(command.get_command(None, each), f"{name} {each}")
    return found


def flags(command):
    options = [x for x in command.params if isinstance(x, click.Option) and not x.hidden]
    return {flag for option in options for flag in option.opts}


def lines(page):
    """Its inline code, and the commands in its blocks, without quoted text."""
    scripts = (x.text.replace("\\\n", " ") for x in blocks(page) if x.language == "sh")
    found = code_spans(page) + [line for script in scripts for line in script.splitlines()]
    return [line.partition("  #")[0].strip() for line in found]


def test_the_reference_has_every_command_with_exactly_its_flags():
    page, shared = source("docs/commands.md"), flags(apex)
    rows = dict(re.findall(r"(?m)^\| `(apex[a-z ]*[a-z])[^`]*` \|(.*)", page))
    real = {name: x for name, x in commands().items() if not isinstance(x, click.Group)}
    assert {name: set(FLAG.findall(row)) for name, row in rows.items()} == {
        name: flags(command) - shared for name, command in real.items()
    }
    assert shared <= set(FLAG.findall(page.partition("## Asking")[0]))


def test_every_command_of_the_shell_is_documented():
    assert set(re.findall(r"`\\([a-w]\w+)", source("docs/exploring.md"))) == set(COMMANDS)


@pytest.mark.parametrize("page", PAGES)
def test_the_commands_that_a_page_names_exist(page):
    real = commands()
    for line in lines(page):
        called = re.search(r"(?:^|\$\(|--rm analyzer )(apex\b.*)", re.sub(r'".*?"', "", line))
        if called:
            name, words = "apex", called[1].split()[1:]
            while isinstance(real[name], click.Group) and words and words[0][0].isalpha():
                name += f" {words.pop(0)}"
                assert name in real, line
            assert set(FLAG.findall(called[1])) <= {"--help", *flags(real[name])}, line


@pytest.mark.parametrize("page", PAGES)
def test_the_targets_extras_and_scripts_that_a_page_names_exist(page):
    targets = re.findall(r"(?m)^([\w-]+):", source("Makefile"))
    extras = tomllib.loads(source("pyproject.toml"))["project"]["optional-dependencies"]
    for line in lines(page):
        if made := re.match(r"make ([a-z][a-z -]*)", line):
            assert set(made[1].split()) <= set(targets), line
        if wanted := re.match(r"pip install .*(?:\.|apexdp)\[(.+?)\]", line):
            assert set(wanted[1].split(",")) <= set(extras), line
        if script := re.match(r"\.ci/\w+", line):
            assert os.access(ROOT / script[0], os.X_OK), line
        for names in re.findall(r'(?:-m benchmarks\.|BENCH=)([a-z_]+|"[a-z_ ]+")', line):
            assert all("__main__" in source(f"benchmarks/{x}.py") for x in names.strip('"').split())


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for link in links(page):
        if not link.startswith("https://"):
            path, _, anchor = unquote(link).partition("#")
            target = (ROOT / page).parent / path if path else ROOT / page
            assert target.exists(), link
            assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("page", ["docs/architecture.md", "docs/contributing.md"])
def test_the_functions_that_a_page_links_to_are_in_those_files(page):
    named = re.findall(r"\[`([\w.]+)(?<!\.py)`\]\((\S+\.py)\)", source(page))
    assert named
    for name, path in named:
        body = ast.parse(source(f"docs/{path}")).body
        for part in name.split("."):
            found = [node for node in body if getattr(node, "name", None) == part]
            assert found, f"{path} has no {name}"
            body = found[0].body


def test_the_api_page_has_every_call_name_argument_and_field():
    page = source("docs/api.md")
    named = {word for span in code_spans("docs/api.md") for word in re.findall(r"\w+", span)}
    public = {*apexdp.__all__, *inspect.signature(apexdp.connect).parameters}
    public |= {name for name in vars(apexdp.Client) if name[0] != "_"}
    for stubs in (analyzer_pb2, owner_pb2):
        public |= {x.name for y in stubs.DESCRIPTOR.services_by_name.values() for x in y.methods}
    assert public - named == set()
    for name in apexdp.__all__:
        if dataclasses.is_dataclass(kind := getattr(apexdp, name)):
            row = re.search(rf"(?m)^\| `{name}` \|(.*)", page.partition("### Results")[2])[1]
            fields = {x.name for x in dataclasses.fields(kind) if x.name[0] != "_"}
            assert set(re.findall(r"`([a-z_]+)`", row)) == fields


def test_the_api_page_has_every_reason_with_its_status_and_class():
    kinds = [apexdp.ApexError]
    for kind in kinds:
        kinds += [x for x in kind.__subclasses__() if "reason" in vars(x)]
    real = {
        (x.reason, x._code.name, next(y.__name__ for y in x.mro() if y.__name__ in apexdp.__all__))
        for x in kinds
        if x is not apexdp.QueryDenied
    }
    listed = re.findall(r"(?m)^\| `([A-Z_]+)` \| `([A-Z_]+)` \| `(\w+)` \|", source("docs/api.md"))
    assert set(listed) == real

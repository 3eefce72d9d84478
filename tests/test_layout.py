"""The source stays easy to find one's way in. `make lint` checks the rules for imports."""

import ast
from collections import defaultdict
from functools import cache

import pytest

from tests.harness import ROOT

PACKAGES = ("apexdp", "analyzer_service", "data_service", "gateway", "translator_service")
MOST_MODULES = 12


@cache
def modules():
    """Each source file's syntax tree, by its path. Generated stubs are left out."""
    paths = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    return {
        path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8"))
        for path in paths
        if "_pb2" not in path.name
    }


def folders():
    return sorted({str(path.parent) for path in modules()})


def undocumented(trees):
    """The modules, the classes, and the functions that another folder uses, with no docstring.

    A function counts as used wherever its name is imported or read as an attribute.
    """
    users = defaultdict(set)
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute | ast.alias):
                users[node.attr if isinstance(node, ast.Attribute) else node.name].add(path.parent)
    for path, tree in trees.items():
        classes = [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
        public = [tree, *(node for node in classes if not node.name.startswith("_"))]
        functions = [
            node
            for parent in public
            for node in parent.body
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
            and not node.name.startswith("_")
            and users[node.name] - {path.parent}
            and not any(ast.unparse(each) == "overload" for each in node.decorator_list)
        ]
        if path.name == "migrations.py":  # a released migration is never edited
            functions = []
        for node in [tree, *classes, *functions]:
            if not ast.get_docstring(node):
                yield path, getattr(node, "name", "the module")


@cache
def undocumented_source():
    return list(undocumented(modules()))


@pytest.mark.parametrize("folder", folders())
def test_a_package_has_few_modules(folder):
    loose = [x for x in modules() if str(x.parent) == folder and not x.name.startswith("__")]
    assert len(loose) <= MOST_MODULES


@pytest.mark.parametrize("folder", folders())
def test_what_a_reader_meets_first_has_a_docstring(folder):
    found = undocumented_source()
    assert [f"{path}: {name}" for path, name in found if str(path.parent) == folder] == []


def test_a_missing_docstring_is_found():
    sources = {
        "a/one.py": "class Bare: ...\ndef shared(): ...\ndef local(): ...",
        "b/two.py": '"""Uses one."""\nfrom a.one import shared',
    }
    trees = {ROOT / path: ast.parse(text) for path, text in sources.items()}
    assert [name for _, name in undocumented(trees)] == ["the module", "Bare", "shared"]

"""Every example in the manual runs, against the real services. reader.py has the conventions."""

from contextlib import closing

import pytest

from tests.harness import ROOT
from tests.manual.blocks import PAGES, Block, blocks
from tests.manual.reader import NOT_RUN, Reader

# These sections need more than a folder and a home, so the named tests follow them.
ELSEWHERE = {
    "integration/test_operating_manual.py": {
        "docs/analysts.md": [
            "Adding an analyst",
            "Asking",
            "From another language",
            "The owner's controls",
        ],
        "docs/deployment.md": ["Backups"],
    },
    "integration/test_compose.py": {"docs/deployment.md": ["Compose"]},  # without containers
    "integration/test_entity_resolution.py": {"examples/README.md": ["Entity resolution"]},
    "engines/test_postgres.py": {"docs/databases.md": ["PostgreSQL"]},
    "clients/test_node.py": {"docs/api.md": ["A client in Node"]},
}


def own_blocks(page):
    taken = [heading for pages in ELSEWHERE.values() for heading in pages.get(page, ())]
    return [block for block in blocks(page) if block.heading not in taken]


@pytest.mark.parametrize("page", [page for page in PAGES if own_blocks(page)])
def test_a_page_can_be_followed(page, tmp_path):
    """Unless it does so itself, the services are started and the demo's table is published."""
    found = own_blocks(page)
    lines = [line for x in found if x.language == "sh" for line in x.text.splitlines()]
    commands = "\n".join(line for line in lines if not NOT_RUN.match(line))
    with closing(Reader(tmp_path)) as reader:
        if commands or any(block.language in ("sql", "python") for block in found):
            if "apex serve" not in commands:
                reader.sh("apex serve")
            if "apex serve" not in commands and "apex demo --write" not in commands:
                reader.publish_visits()
        for block in found:
            try:
                reader.follow(block)
            except Exception as error:
                error.add_note(f"In the example at {block.place}.")
                raise


def test_the_sections_that_are_left_to_other_tests_are_named_in_them():
    for test, pages in ELSEWHERE.items():
        for page, headings in pages.items():
            assert set(headings) <= {block.heading for block in blocks(page)}
            assert all(f'"{x}"' in (ROOT / "tests" / test).read_text() for x in headings)


@pytest.mark.parametrize(
    ("language", "text", "failure"),
    [
        ("sh", "false\ntrue", AssertionError),
        ("sh", "true  # exits with 3", AssertionError),
        ("sh", "apex serve --nosuch", AssertionError),
        ("toml", "[budget]\nepsilom = 1", Exception),
        ("", "a block with no language", KeyError),
    ],
)
def test_a_wrong_example_fails(tmp_path, language, text, failure):
    with closing(Reader(tmp_path)) as reader, pytest.raises(failure):
        reader.follow(Block("", language, None, text, ""))

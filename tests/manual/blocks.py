"""The manual's pages, as their code blocks, inline code, links and headings."""

import re
from collections import namedtuple

from markdown_it import MarkdownIt

from tests.harness import ROOT

PAGES = ["README.md", "examples/README.md"]
PAGES += sorted(str(path.relative_to(ROOT)) for path in (ROOT / "docs").rglob("*.md"))

Block = namedtuple("Block", ["heading", "language", "title", "text", "place"])


def source(page):
    return (ROOT / page).read_text(encoding="utf-8")


def _tokens(page):
    return MarkdownIt().enable("table").parse(source(page))


def blocks(page):
    found, heading, tokens = [], "", _tokens(page)
    for at, token in enumerate(tokens):
        if token.type == "heading_open":
            heading = tokens[at + 1].content
        elif token.type in ("fence", "code_block"):
            language, title = re.fullmatch(r'(\S*)(?: title="(.+)")?', token.info).groups()
            text = token.content
            if language == "console":
                language, text = "sh", "".join(re.findall(r"(?m)^\$ ((?:.*\\\n)*.*\n)", text))
            found.append(Block(heading, language, title, text, f"{page}:{token.map[0] + 1}"))
    return found


def _inline(page):
    return [child for token in _tokens(page) for child in token.children or ()]


def code_spans(page):
    return [child.content for child in _inline(page) if child.type == "code_inline"]


def links(page):
    return list(filter(None, (x.attrs.get("href") or x.attrs.get("src") for x in _inline(page))))


def anchors(page):
    tokens = _tokens(page)
    headings = [tokens[at + 1].content for at, x in enumerate(tokens) if x.type == "heading_open"]
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

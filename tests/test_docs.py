"""The README's and the manual's links lead somewhere, and every page can be found."""

import re
from itertools import pairwise
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

from tests.support import REPOSITORY

INDEX = REPOSITORY / "docs" / "README.md"
PAGES = [REPOSITORY / "README.md", *sorted(INDEX.parent.rglob("*.md"))]


def blocks(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def relative_links(page):
    """Each link's and image's text as written, its file, and its anchor."""
    for block in blocks(page):
        for token in block.children or ():
            written = token.attrGet("href") or token.attrGet("src")
            if written and not (url := urlsplit(written)).scheme:
                file = (page.parent / unquote(url.path)).resolve() if url.path else page
                yield written, file, unquote(url.fragment)


def anchors(page):
    """As GitHub makes them from headings: a repeated one gets a number."""
    names = []
    for opening, heading in pairwise(blocks(page)):
        if opening.type == "heading_open":
            text = "".join(token.content for token in heading.children)
            names.append(re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-"))
            yield f"{names[-1]}-{names.count(names[-1]) - 1}".removesuffix("-0")


def broken_links(page, root):
    return [
        written
        for written, file, anchor in relative_links(page)
        if not (file.exists() and file.is_relative_to(root))
        or (anchor and file.suffix == ".md" and anchor not in anchors(file))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(REPOSITORY)))
def test_every_relative_link_and_anchor_resolves(page):
    assert broken_links(page, REPOSITORY) == []


def test_the_index_lists_every_page():
    listed = {file for _, file, _ in relative_links(INDEX)}
    assert set(PAGES[1:]) - listed == {INDEX}


def test_broken_links_are_found(tmp_path):
    page = tmp_path.resolve() / "a.md"
    page.write_text(
        "# 1. `Use` it\n# Twice\n# Twice\n```\n# Comment [x](code.md)\n```\n"
        "[a](#1-use-it) [b](a.md#twice-1) [c](#comment) ![d](gone.png) [e](..)\n\n"
        "| Cell |\n|---|\n| [f](a.md#twice-2) |\n"
    )
    assert broken_links(page, page.parent) == ["#comment", "gone.png", "..", "a.md#twice-2"]

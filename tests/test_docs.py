"""The manual's links lead somewhere, and its command lines are ones that `hil` takes. Nothing is run."""

import re
import shlex
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
import typer.main

from hil.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
HIL = typer.main.get_command(app)

FENCE = re.compile(r"^ *```[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
SPAN = re.compile(r"`([^`]+)`")
# Where a command can start: a line, the next of a chain, or a YAML value.
COMMAND = re.compile(r"(?:^|&&|[;|]|: |- ) *(?:\S*/)?hil +([^\n&;|]*)", re.MULTILINE)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text_of(page):
    return page.read_text(encoding="utf-8")


def anchors(text):
    """As GitHub makes them: a repeated heading gets -1, -2 and so on."""
    headings = re.findall(r"^#+ +(.+)$", FENCE.sub("", text), re.MULTILINE)
    slugs = [re.sub(r"[^\w -]", "", heading.strip().lower()).replace(" ", "-") for heading in headings]
    return {f"{slug}-{n}" if (n := slugs[:at].count(slug)) else slug for at, slug in enumerate(slugs)}


def broken_links(page):
    for link in re.findall(r"\]\(([^)\s]+)", SPAN.sub("", FENCE.sub("", text_of(page)))):
        url = urlsplit(link)
        if url.scheme:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        if not target.exists() or (url.fragment and url.fragment not in anchors(text_of(target))):
            yield link


def command_lines(text):
    blocks = [block.replace("\\\n", " ") for block in FENCE.findall(text)]
    spans = [span.replace("\n", " ") for span in SPAN.findall(FENCE.sub("", text))]
    return [line.strip() for code in blocks + spans for line in COMMAND.findall(code)]


def refused_commands(text):
    """Only the parser is asked, so values may be placeholders, and prose may leave out a command's arguments."""
    for line in command_lines(text):
        words = shlex.split(re.sub(r"[][]", "", line), comments=True)
        command = HIL
        if words[0] in HIL.commands:
            command = HIL.commands[words.pop(0)]
        context = command.context_class(command)
        try:
            _, left_over, _ = command.make_parser(context).parse_args(words)
        except Exception as error:  # noqa: BLE001 - the class of a usage error differs between versions of Typer.
            yield line, str(error)
        else:
            if left_over:
                yield line, f"not understood: {' '.join(left_over)}"


@each_page
def test_links_and_anchors_resolve(page):
    assert list(broken_links(page)) == []


@each_page
def test_command_lines_use_only_commands_and_flags_that_exist(page):
    assert list(refused_commands(text_of(page))) == []


def test_broken_links_are_found(tmp_path):
    (tmp_path / "other.md").write_text("# The run's `[[folder]]`\n## Keys\n## Keys\n```sh\n# comment\n```\n")
    good = ["other.md", "other.md#the-runs-folder", "other.md#keys-1", "#top", "https://example.org/a#b"]
    bad = ["gone.md", "other.md#keys-2", "other.md#comment", "#keys"]
    (page := tmp_path / "page.md").write_text("# Top\n" + " ".join(f"[`text`]({link})" for link in good + bad))
    assert list(broken_links(page)) == bad


@pytest.mark.parametrize("line", ["walk paper", "run paper --quick", "run paper --out", "list paper", "--fast"])
@pytest.mark.parametrize(
    "form",
    ["Type `hil {}`.", "```sh\nhil list && .venv/bin/hil {}\n```", "1. Do:\n   ```yaml\n   script: hil {}\n   ```"],
    ids=["prose", "chain", "yaml"],
)
def test_wrong_command_lines_are_found(form, line):
    assert [refused for refused, _ in refused_commands(form.format(line))] == [line]

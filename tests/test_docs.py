"""The manual's examples run, and its links lead somewhere."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from docs.tools.pages import DOCS, PAGES, blocks_of, pictures_of, require_shown, run_examples
from docs.tools.reference import reference
from tests.helpers import ROOT


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.name, marks=[pytest.mark.long_runs] * (page.stem in ("analysis", "study", "large-fits"))
        )
        for page in PAGES
        if blocks_of(page)
    ],
)
def test_examples_run_and_leave_the_pictures(page, cli, rough_figures):
    def command(words):
        printed = cli(*words)
        assert "warning" not in printed.err
        return printed.err + printed.out

    run_examples(page, command)
    assert [name for name in pictures_of(page) if not Path(name).exists()] == []


@pytest.mark.parametrize("shown", ["R0 = 2.47", "R0 = 2.5 of 1,001", "Rt = 2.5 …", "then\nR0 …"])
def test_what_was_not_printed_is_noticed(shown):
    require_shown("R0 = 2.51 …\n…\nthen", printed := "R0  =  2.5 of 1,000\nthen", 0)
    with pytest.raises(AssertionError):
        require_shown(shown, printed, 0)


@pytest.mark.skipif(f"typer=={typer.__version__}" not in text_of(ROOT / "requirements.lock"), reason="another typer")
def test_the_reference_is_that_of_the_code():
    assert text_of(DOCS / "reference.md") == reference(), "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text_of(page)):
        assert (page.parent / target).exists()
        assert not anchor or f"#-{anchor}\n" in text_of(page.parent / target).lower().replace(",", "").replace(" ", "-")


def test_the_site_builds_with_every_link_and_a_search():
    command = [sys.executable, "-m", "mkdocs", "build", "-f", ROOT / "mkdocs.yml", "-d", Path("site").absolute()]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    entries = json.loads(Path("site/search/search_index.json").read_text())["docs"]
    assert "figures/#other-kinds" in {entry["location"] for entry in entries if "nullcline" in entry["text"]}

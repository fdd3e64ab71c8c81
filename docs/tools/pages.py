"""Running a page's examples, in the present folder."""

import re
import shlex
from collections.abc import Callable
from pathlib import Path

DOCS = Path(__file__).parents[1]
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
_BLOCK = re.compile(r"^```(toml|csv|tsv|yaml|xml|sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks_of(page: Path) -> list[tuple[str, str]]:
    return _BLOCK.findall(page.read_text(encoding="utf-8"))


def pictures_of(page: Path) -> list[str]:
    """Each has the name of the file that one of the page's commands leaves."""
    return re.findall(r"\]\(images/([^)]+)\)", page.read_text(encoding="utf-8"))


def run_examples(page: Path, command: Callable[[list[str]], None]) -> None:
    """A file is named by the comment in its first line. `command` gets the words after `sweep`."""
    for language, text in blocks_of(page):
        if language == "python":
            exec(text, {})
        elif language == "sh":
            for program, *words in (shlex.split(line, comments=True) for line in text.splitlines()):
                assert program == "sweep"
                command(words)
        else:
            has_no_comments = language == "tsv"
            Path(text.split()[1]).write_text(text.partition("\n")[2] if has_no_comments else text, encoding="utf-8")

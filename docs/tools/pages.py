"""Running a page's examples, in the present folder."""

import contextlib
import io
import re
import shlex
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path

DOCS = Path(__file__).parents[1]
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
_BLOCK = re.compile(
    r"^```(toml|csv|tsv|json|yaml|xml|sh|python|output|output-sampled)\n(.*?)^```", re.MULTILINE | re.DOTALL
)
_NUMBER = re.compile(r"((?<![\w.])\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")
_SAMPLING_ERROR = 0.15  # of what comes from a fit's draws, whose chains take other paths on another processor


def blocks_of(page: Path) -> list[tuple[str, str]]:
    return _BLOCK.findall(page.read_text(encoding="utf-8"))


def pictures_of(page: Path) -> list[str]:
    """Each has the name of the file that one of the page's commands leaves."""
    return re.findall(r"\]\(images/([^)]+)\)", page.read_text(encoding="utf-8"))


def run_examples(page: Path, command: Callable[[list[str]], str]) -> None:
    """A file is named by the comment in its first line. `command` gets the words after `sweep`, and returns output."""
    printed = ""
    for language, text in blocks_of(page):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(text, {})
            printed = stream.getvalue()
        elif language == "sh":
            lines = [shlex.split(line, comments=True) for line in text.splitlines()]
            assert {program for program, *_ in lines} == {"sweep"}
            printed = "\n".join(command(words) for _, *words in lines)
        elif language.startswith("output"):
            require_shown(text, printed, _SAMPLING_ERROR if language.endswith("sampled") else 0)
        else:
            path, has_no_comments = Path(text.split()[1]), language in ("tsv", "json")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text.partition("\n")[2] if has_no_comments else text, encoding="utf-8")


def require_shown(shown: str, printed: str, tolerance: float) -> None:
    """Each line that a page shows must have been printed, in that order. One may end in … or be only that."""
    remaining = iter(printed.splitlines())
    for line in (line for line in shown.splitlines() if line.strip(" …")):
        assert any(_agrees(line, other, tolerance) for other in remaining), f"{line!r} is not in\n{printed}"


def _agrees(shown: str, printed: str, tolerance: float) -> bool:
    """Numbers may differ by 1 in the last place, or in the seventh digit, as they do between processors."""
    parts, others = (_NUMBER.split(" ".join(line.removesuffix("…").split())) for line in (shown, printed))
    if shown.endswith("…") and len(others) >= len(parts):
        others = [*others[: len(parts) - 1], others[len(parts) - 1][: len(parts[-1])]]
    if parts[::2] != others[::2]:
        return False
    numbers = ([Decimal(text.replace(",", "")) for text in each[1::2]] for each in (parts, others))
    return all(
        abs(a - b) <= max(Decimal(max(tolerance, 1e-6)) * abs(a), Decimal(1).scaleb(place) if place or tolerance else 0)
        for a, b in zip(*numbers, strict=True)
        for place in [int(a.as_tuple().exponent)]
    )

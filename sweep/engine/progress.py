"""Showing a run's plan and progress: in a terminal, a log or a notebook."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta

_LOG_SECONDS = 30
_REDRAW_SECONDS = 0.1
_BAR = 24


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def is_watched() -> bool:
    return in_notebook() or sys.stderr.isatty()


def say(text: str) -> None:
    print(text, file=sys.stdout if in_notebook() else sys.stderr)  # notebooks paint standard error red


@contextlib.contextmanager
def _display() -> Iterator[tuple[Callable[[str], None], float]]:
    """A function that shows a line in place of the last, and how often to call it."""
    if in_notebook():
        from IPython.display import Pretty, display

        handle = display(Pretty(""), display_id=True)
        yield (lambda line: handle.update(Pretty(line))), _REDRAW_SECONDS
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        with Live(console=Console(stderr=True), auto_refresh=False) as live:
            yield (lambda line: live.update(Text(line, no_wrap=True), refresh=True)), _REDRAW_SECONDS
    else:
        yield say, _LOG_SECONDS


@contextlib.contextmanager
def progress_bar(total: int, done: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """A function to call with the number of scenarios just finished."""
    if not shown or done == total:
        yield lambda count: None
        return
    began = drawn = time.perf_counter()
    count = 0
    with _display() as (show, interval):

        def advance(more: int) -> None:
            nonlocal count, drawn
            count, now = count + more, time.perf_counter()
            if now - drawn >= interval or done + count == total:
                drawn, rate, share = now, count / (now - began), (done + count) / total
                left = timedelta(seconds=round((total - done - count) / rate))
                show(f"{'█' * int(_BAR * share):░<{_BAR}} {share:4.0%}  {rate:,.0f} scenarios/s  {left} left")

        yield advance

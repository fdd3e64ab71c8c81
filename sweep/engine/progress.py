"""Showing a run's plan and progress: in a terminal, a log or a notebook."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

READING = "Reading the model and its tables"

_LOG_SECONDS = 30  # between lines in a log, which keeps every one
_PATIENT_SECONDS = 3  # of silence, before a user wonders whether anything is happening
_REDRAW_SECONDS = 0.1  # as often as an eye can follow
_BAR = 24  # characters, so that the line fits in 80


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def is_watched() -> bool:
    return in_notebook() or sys.stderr.isatty()


def say(text: str) -> None:
    print(text, file=sys.stdout if in_notebook() else sys.stderr)  # notebooks paint standard error red


@contextlib.contextmanager
def progress_bar(total: int, done: int, shown: bool, unit: str = "scenarios") -> Iterator[Callable[[int], None]]:
    """A function to call with the number just finished."""
    if not shown or done == total:
        yield lambda count: None
        return
    from rich import progress
    from rich.console import Console

    is_live = sys.stderr.isatty() and not in_notebook()
    bar = progress.Progress(
        progress.BarColumn(_BAR),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[rate]:,.0f} " + f"{unit}/s"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=Console(stderr=True, force_jupyter=False, force_terminal=is_live, width=None if is_live else 100),
        disable=not is_live,
    )
    task = bar.add_task("", total=total, completed=done, rate=0)
    show, interval = _in_a_cell() if in_notebook() else (say, _LOG_SECONDS)
    began = drawn = time.perf_counter()

    def advance(count: int) -> None:
        nonlocal drawn
        now, finished = time.perf_counter(), bar.tasks[0].completed + count
        bar.update(task, completed=finished, rate=(finished - done) / max(now - began, 1e-9))
        if not is_live and (now - drawn >= interval or finished == total):
            drawn = now
            with bar.console.capture() as line:
                bar.console.print(bar.get_renderable())
            show(line.get().rstrip())

    with bar if is_live else contextlib.nullcontext():
        yield advance


def _in_a_cell() -> tuple[Callable[[str], None], float]:
    """Shows a line in place of the last. rich's own live display would need ipywidgets."""
    from IPython.display import Pretty, display

    handle = display(Pretty(""), display_id=True)
    return (lambda line: handle.update(Pretty(line))), _REDRAW_SECONDS


@contextlib.contextmanager
def working_on(stage: str, shown: bool) -> Iterator[None]:
    """For work of unknown length. Nothing is said unless it takes a while."""
    finished, began = threading.Event(), time.perf_counter()

    def remind() -> None:
        wait = _PATIENT_SECONDS
        while not finished.wait(wait):
            say(f"{stage}… {time.perf_counter() - began:.0f} s")
            wait = min(2 * wait, _LOG_SECONDS)

    if shown:
        threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        finished.set()

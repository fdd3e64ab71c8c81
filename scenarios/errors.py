"""The errors a user can cause, and the collector that reports all of a file's problems together."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NoReturn

SHOWN_PROBLEMS = 50  # more are usually one mistake over again


class SweepError(ValueError):
    """Something the user can put right. The message says what and how."""


class SweepWarning(UserWarning):
    """The result needs a second look: flagged scenarios, an unfinished store, a questionable model."""


@dataclass(frozen=True)
class _Recorder:
    messages: list[str]
    is_silent: bool


# The filters of `warnings` are shared by all threads, so they cannot say whose a warning is.
_recorders: ContextVar[tuple[_Recorder, ...]] = ContextVar("recorders", default=())


@contextlib.contextmanager
def recorded_warnings(silent: bool = False) -> Iterator[list[str]]:
    """A list that gains each message of `warn`, to be kept with a result. If `silent`, they are not also shown."""
    recorder = _Recorder([], silent)
    token = _recorders.set((*_recorders.get(), recorder))
    try:
        yield recorder.messages
    finally:
        _recorders.reset(token)


def warn(message: str) -> None:
    for recorder in reversed(_recorders.get()):
        if message not in recorder.messages:
            recorder.messages.append(message)
        if recorder.is_silent:
            return
    warnings.warn(message, SweepWarning, stacklevel=3)


def warned(diagnostics: Iterable[str]) -> list[str]:
    """Give each diagnostic as a warning, and return them for a result's notes."""
    diagnostics = list(diagnostics)
    for diagnostic in diagnostics:
        warn(diagnostic)
    return diagnostics


def quote(value: object, width: int = 80) -> str:
    """A user's value as it appears in a message: on one line, short, with control characters escaped."""
    if isinstance(value, int) and value.bit_length() > 256:
        return "a huge number"
    text = repr(value)
    return text if len(text) <= width else text[: width - 1] + "…"


def nearest(name: str, valid: Iterable[str]) -> str:
    """A sentence naming the valid name closest to `name`, or listing them when none is close."""
    valid = list(valid)
    close = [other for other in valid if other.casefold() == name.casefold()]
    close = close or difflib.get_close_matches(name[:100], valid[:2000], n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    if not valid:
        return "There is none to choose from."
    return f"Choose from: {', '.join(valid[:24])}{', …' if len(valid) > 24 else ''}."


class Problems:
    """The problems found in one source, each under its key."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.found: list[str] = []
        self.count = 0

    def add(self, key: str, message: str) -> None:
        problem = f"{key if key.isprintable() else quote(key)}: {message}"
        self.count += 1
        if problem not in self.found:  # one line stands for many entries
            self.found.append(problem)
        if len(self.found) >= SHOWN_PROBLEMS:
            self._raise(f"stopped after {SHOWN_PROBLEMS} problems")

    def unknown(self, key: str, kind: str, name: str, valid: Iterable[str]) -> None:
        self.add(key, f"unknown {kind} {quote(name)}. {nearest(name, valid)}")

    def raise_any(self) -> None:
        if self.found:
            self._raise("1 problem" if len(self.found) == 1 else f"{len(self.found)} problems")

    def _raise(self, heading: str) -> NoReturn:
        raise SweepError("\n  ".join([f"{self.source}: {heading}", *self.found]))


def plural(count: float, noun: str) -> str:
    return f"{count:.0f} {noun}" if count == 1 else f"{count:.0f} {noun}s"


def first_few(items: Sequence[str], most: int) -> str:
    return ", ".join([*items[:most], "…"] if len(items) > most else items)

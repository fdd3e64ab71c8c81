"""The `sweep` command. Each subcommand reads its flags, then loads the library, calls it and prints."""

import gc
import os
import sys
import warnings
from typing import Any

import typer

from scenarios.errors import SweepError, SweepWarning
from sweep.cli import deciding, results, running, studies
from sweep.cli.flags import tell
from sweep.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_COMMANDS: dict[Any, str] = {
    running: "run list show new convert",
    results: "plot status export report",
    studies: "analyze bifurcate threshold sensitivity reproduce bench",
    deciding: "fit chance compare optimize",
}
for _module, _names in _COMMANDS.items():
    for _name in _names.split():
        # For bifurcate, unknown options pass as arguments, or a range could not begin with a minus sign.
        _settings = {"ignore_unknown_options": _name == "bifurcate"}
        _function = getattr(_module, "catalogue" if _name == "list" else _name)
        app.command(_name, context_settings=_settings, short_help=_function.__doc__)(_function)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"episweep {__version__}")
        raise typer.Exit


@app.callback()
def _sweep(version: bool = typer.Option(False, "--version", callback=_show_version, help="Print the version.")) -> None:
    """Sweep compartment models of epidemics over millions of scenarios. Start with: sweep run policy-grid"""


def _show_warning(message: Any, category: type[Warning], *details: Any, **more: Any) -> None:
    tell(f"warning: {message}")


def main() -> None:
    warnings.showwarning = _show_warning
    warnings.simplefilter("once", SweepWarning)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    gc.set_threshold(50_000)  # the imports make many objects and no garbage
    try:
        app()
    except SweepError as error:
        tell(f"error: {error}")
        sys.exit(2)
    except SystemExit as stop:
        if stop.code == 130:
            sys.stderr.flush()
            os._exit(130)  # a kernel cannot be interrupted, and its block is safe to drop
        raise
    finally:
        gc.freeze()  # spares the collector a last walk over everything

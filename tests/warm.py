"""Other processes that start at once, by forking from a server that has imported the libraries but none of our code."""

import multiprocessing
import multiprocessing.forkserver
import os
import sys
import tempfile
from pathlib import Path

import pytest

_FORKING = multiprocessing.get_context("forkserver")


def start_server():
    _FORKING.set_forkserver_preload(["tests.libraries"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
        multiprocessing.forkserver.ensure_running()


def _run(script, arguments, environment, log):
    os.environ.update(environment)
    sys.argv[1:] = map(str, arguments)
    with open(log, "w") as sys.stdout:
        exec(script, {})


def outputs_of(script, *arguments, copies=1, code=0, **environment):
    """What a script prints in each of some processes that run side by side. Each must end with `code`."""
    start_server()
    with tempfile.TemporaryDirectory() as folder:
        logs = [Path(folder, str(copy)) for copy in range(copies)]
        processes = [_FORKING.Process(target=_run, args=(script, arguments, environment, log)) for log in logs]
        for process in processes:
            process.start()
        for process in processes:
            process.join(600)
            process.kill()
        assert [process.exitcode for process in processes] == [code] * copies
        return [log.read_text() for log in logs]

"""Start new processes quickly, as forks of a server that has only imported the libraries.

A new interpreter takes about six seconds to import torch and Lightning, which is longer than most tests take.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# A module whose extra is missing is left out.
_PRELOADED = ["torch._dynamo", "numba", "ot", "torch_dfot.exports", "torch_dfot.lightning.command"]
if sys.platform == "win32":  # It cannot fork.
    _CONTEXT = multiprocessing.get_context("spawn")
else:
    _CONTEXT = multiprocessing.get_context("forkserver")
    _CONTEXT.set_forkserver_preload(_PRELOADED)


def start(function, *arguments, stdout, stderr):
    """Call a module's function in a new process, which appends its output to these files."""
    process = _CONTEXT.Process(target=_call, args=(function, arguments, dict(os.environ), stdout, stderr))
    process.start()
    return process


def exit_codes(processes):
    """Wait for the processes. One that hangs is killed, and has no exit code."""
    try:
        for process in processes:
            process.join(600)
        return [process.exitcode for process in processes]
    finally:
        for process in processes:
            process.kill()


def run_command(folder, *arguments):
    """Run `torch-dfot` in this folder, and return what `subprocess.run` would."""
    words = ["torch-dfot", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as scratch:
        stdout = Path(scratch, "stdout")
        stderr = Path(scratch, "stderr")
        (code,) = exit_codes([start(_main, folder, words, stdout=stdout, stderr=stderr)])
        return subprocess.CompletedProcess(words, code, stdout.read_text("utf-8"), stderr.read_text("utf-8"))


def _call(function, arguments, environment, stdout, stderr):
    os.environ.clear()
    os.environ.update(environment)
    for stream, path in ((sys.stdout, stdout), (sys.stderr, stderr)):
        with open(path, "a") as file:
            os.dup2(file.fileno(), stream.fileno())
        stream.reconfigure(encoding="utf-8")
    function(*arguments)


def _main(folder, words):
    from torch_dfot.cli import main

    os.chdir(folder)
    sys.argv = words
    main()

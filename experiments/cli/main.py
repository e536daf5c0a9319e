"""This module runs a command, and turns whatever stops it into a message and an exit status."""

import gc
import io
import os
import sys
import threading
import warnings

from experiments.cli.commands import app
from experiments.cli.printing import tell
from patchpop.errors import PatchpopError

_INTERRUPTED = 130  # Shells use this exit status for Ctrl-C.
_SECONDS_TO_LOAD = 2  # The libraries have usually loaded by this time.


def main() -> None:
    """Run the command line. Exit with 0 when done, 1 if a check fails, 2 for bad input, and 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A console may lack a name's letters.
    warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
    _pause_the_collector()
    try:
        app(prog_name="patchpop")
    except PatchpopError as error:
        tell(f"error: {error}")
        sys.exit(2)
    except SystemExit as stop:
        if stop.code != _INTERRUPTED:
            raise
        tell("Interrupted.")
        os._exit(_INTERRUPTED)  # A thread may be inside LLVM, which an orderly exit can crash.
    finally:
        gc.freeze()  # This spares the exit a last collection.


def _pause_the_collector() -> None:
    """Turn off the garbage collector for the first `_SECONDS_TO_LOAD` seconds.

    Loading the libraries makes many lasting objects, and a short command would spend a quarter of its
    time visiting them. A long command needs the collector again, or its memory grows.
    """

    def resume() -> None:
        gc.freeze()
        gc.enable()

    gc.disable()
    timer = threading.Timer(_SECONDS_TO_LOAD, resume)
    timer.daemon = True
    timer.start()

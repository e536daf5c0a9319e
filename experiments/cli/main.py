"""Run a command, and turn what stops it into a message and an exit status."""

import gc
import io
import os
import sys
import threading
import warnings

from experiments.cli.commands import app
from experiments.cli.printing import tell
from patchpop.errors import PatchpopError

_INTERRUPTED, _SECONDS_TO_LOAD = 130, 2


def main() -> None:
    """Exit with 0 when done, 1 if a check fails, 2 for bad input, and 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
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
        os._exit(_INTERRUPTED)  # a thread may be inside LLVM, which an orderly exit can crash
    finally:
        gc.freeze()  # which spares the exit a last collection


def _pause_the_collector() -> None:
    """Loading the libraries makes many objects that last, and a quarter of a short command would go on
    visiting them. A long command needs the collector, or its memory grows."""

    def resume() -> None:
        gc.freeze()
        gc.enable()

    gc.disable()
    timer = threading.Timer(_SECONDS_TO_LOAD, resume)
    timer.daemon = True
    timer.start()

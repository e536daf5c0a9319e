"""Run a command, and turn what stops it into a message and an exit status."""

import gc
import io
import os
import sys
import warnings

from experiments.cli.commands import app
from experiments.cli.printing import tell
from patchpop.errors import PatchpopError

_INTERRUPTED = 130


def main() -> None:
    """Exit with 0 when done, 1 if a check fails, 2 for bad input, and 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
    # Loading the libraries makes millions of objects that last, which the collector need not visit often.
    gc.set_threshold(100_000)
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
        gc.freeze()  # nor at the exit

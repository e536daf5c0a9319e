"""Commands that a test starts, watches and stops."""

import socket
import subprocess
import sys
import time


def start(folder, *args, module="patchpop", **options):
    return subprocess.Popen(
        [sys.executable, "-m", module, *map(str, args)],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        **options,
    )


def wait_until(is_ready, seconds=120):
    deadline = time.monotonic() + seconds
    while not is_ready():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def stop_when(process, is_ready, how):
    """Returns its exit status."""
    try:
        wait_until(lambda: process.poll() is not None or is_ready())
        process.send_signal(how)
        return process.wait(90)
    finally:
        process.kill()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


VARY = {"K": "100:200:60"}


def has_begun(folder):
    log = folder / "s.nc.progress-wal"
    return lambda: log.exists() and log.stat().st_size > 150_000

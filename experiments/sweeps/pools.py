"""Where a sweep's tasks run: on threads, or on a Dask cluster."""

import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from time import monotonic
from typing import Any

import ibm
from experiments.sweeps.portions import Order, Portion, work
from patchpop.errors import InputError, listed, warn
from patchpop.lazy import extra
from patchpop.version import release

_SECONDS_TO_CONNECT = 10
_INSTALL = "Install the same patchpop and Python on every worker."

# What workers run goes as text. Functions would go as bytecode, which crashes another Python; and by
# name they would need this patchpop on the scheduler, and on a worker before it could say what it has.
_ON_WORKER = """
def describe():
    import sys

    try:
        from patchpop import version
    except ImportError:
        return "no patchpop"
    own = version.release() if hasattr(version, "release") else version.__version__
    return "{} on Python {}.{}".format(own, *sys.version_info)

def work(wanted, order, settings, seed, replicates):
    if describe() != wanted:
        return describe()
    from experiments.sweeps import portions

    return portions.work(portions.Order(**order), dict(settings), seed, replicates)
"""


def _calling(call: str) -> str:
    """An expression that makes this call of `_ON_WORKER`."""
    return f"(lambda own: exec({_ON_WORKER!r}, own) or eval({call!r}, own))(dict(globals()))"


class Threads:
    def __init__(self, order: Order, threads: int) -> None:
        self._order, self._cancelled = order, threading.Event()
        self._threads = threads if ibm.METHODS[order.method].uses_threads else 1
        self._executor = ThreadPoolExecutor(self._threads)

    def slots(self) -> int:
        return self._threads

    def submit(self, *task: Any) -> Any:
        return self._executor.submit(work, self._order, *task, self._cancelled)  # type: ignore[call-arg]

    def result(self, future: Any) -> Portion:
        return future.result()

    def close(self) -> None:
        self._cancelled.set()
        self._executor.shutdown(wait=False, cancel_futures=True)


class Cluster:
    def __init__(self, order: Order, client: Any) -> None:
        self._client, self._address = client, getattr(client.scheduler, "address", "closed")
        self._futures: set[Any] = set()
        self._slots, self._counted = 0, 0.0
        self._own = "{} on Python {}.{}".format(release(), *sys.version_info)
        with self._connected():
            found = client.run(eval, _calling("describe()"), {})
            self._check(
                {f"{worker} has {own}" for worker, own in found.items() if own != self._own}
            )
            # As a task, not as scattered data, so that it outlives the worker that holds it.
            self._order = client.submit(dict, asdict(order), pure=False)
        if not found:
            warn(f"the scheduler {self._address} has no workers yet. The sweep waits for them.")

    def slots(self) -> int:
        """Workers come and go."""
        if monotonic() - self._counted > 2:
            with self._connected():
                self._slots, self._counted = sum(self._client.nthreads().values()), monotonic()
        return max(1, self._slots)

    def submit(self, settings: dict[str, float | str], seed: int, replicates: range) -> Any:
        call = _calling(f"work({self._own!r}, order, {settings!r}, {seed:d}, {replicates!r})")
        with self._connected():
            self._futures.add(
                future := self._client.submit(eval, call, {"order": self._order}, pure=False)
            )
        return future

    def result(self, future: Any) -> Portion:
        from distributed import KilledWorker

        self._futures.discard(future)
        try:
            with self._connected():
                portion = future.result()
        except KilledWorker:
            return {"failure": "each worker that took it died. Give the workers more memory."}
        if isinstance(portion, str):
            self._check({f"a worker that joined later has {portion}"})
        return portion

    def close(self) -> None:
        for future in self._futures:
            future.release()

    def _check(self, others: set[str]) -> None:
        if others:
            raise InputError(
                f"{self._address}: this is patchpop {self._own}, and {listed(sorted(others), 3)}. "
                f"{_INSTALL}"
            )

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            if self._client.status != "running":
                raise OSError
            yield
        except (OSError, CancelledError):
            raise InputError(
                f"{self._address}: the scheduler is lost. Start it, and give the same command again."
            ) from None


@contextmanager
def pool_for(order: Order, threads: int, scheduler: Any) -> Iterator[Threads | Cluster]:
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(_connect(scheduler))
        elif scheduler is not None and not hasattr(scheduler, "nthreads"):
            raise InputError(f"scheduler is an address or a distributed.Client, not {scheduler!r}.")
        pool = Threads(order, threads) if scheduler is None else Cluster(order, scheduler)
        stack.callback(pool.close)
        yield pool


def _connect(address: str) -> Any:
    distributed = extra("distributed", "cluster", "a cluster")
    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, RuntimeError):
        raise InputError(
            f"{address}: no Dask scheduler answers there. Start one, and give its address as in "
            "tcp://host:8786; or leave out --scheduler."
        ) from None

"""SciPy's LSODA keeps global state, so only one thread may be inside it."""

import threading

LSODA_LOCK = threading.RLock()

"""This module holds a lock for SciPy's LSODA, whose global state allows only one thread inside."""

import threading

LSODA_LOCK = threading.RLock()

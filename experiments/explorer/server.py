"""This module serves the explorer on the loopback address, with no traffic to or from the internet."""

import os
import socket
import sys
import warnings
import webbrowser
from importlib import metadata
from pathlib import Path
from typing import Any

from patchpop import checks
from patchpop.errors import InputError
from patchpop.lazy import extra
from patchpop.model_file import ModelLike, bundled_models, load

# The page offers these models, by their names in its list. The first is shown at the start.
OFFERED: dict[str, ModelLike] = {}
_HOST, _USUAL_PORT = "127.0.0.1", 8765
_HIGHEST_PORT = 65535


def explore(
    model: ModelLike | None = None, *, port: int | None = None, browser: bool = True
) -> None:
    """Serve the interactive page until Ctrl-C.

    Parameters
    ----------
    model
        The model to start with. By default two-patch-logistic.
    port
        By default 8765, or a free one if that is taken.
    browser
        Whether to open the page in a browser.
    """
    first = load("two-patch-logistic" if model is None else model)
    OFFERED.clear()
    OFFERED.update({first.source: first} | {n: n for n in bundled_models() if n != first.source})
    application = _application()
    with _listening(port) as listener:
        address = f"http://{_HOST}:{listener.getsockname()[1]}/"
        print(f"The explorer is at {address}. Ctrl-C ends it.", file=sys.stderr, flush=True)
        if browser:
            webbrowser.open(address)
        uvicorn = extra("uvicorn", "explore", "the explorer")
        options = uvicorn.Config(application, log_level="warning", timeout_graceful_shutdown=1)
        uvicorn.Server(options).run([listener])


def _application() -> Any:
    """Configure Solara to work offline, and return the ASGI application that serves the page."""
    os.environ |= {
        "SOLARA_APP": "experiments.explorer.page",
        "SOLARA_MODE": "production",
        "SOLARA_CHECK_HOOKS": "off",  # The check would warn of Mesa's own code.
        "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "False",
        "SOLARA_THEME_LOADER": "plain",
        "SOLARA_THEME_TITLE": "patchpop",
        "SOLARA_THEME_SHOW_BANNER": "False",
        "SOLARA_KERNEL_CULL_TIMEOUT": "10m",
        # Scripts and fonts come from the package solara-assets, and from nowhere else.
        "SOLARA_ASSETS_PROXY": "True",
        "SOLARA_ASSETS_CDN": "offline:",
    }
    warnings.filterwarnings("ignore", "Cookies with samesite")
    # `extra` imports an optional package, or says how to install it.
    for module in ("solara_assets", "altair"):
        extra(module, "explore", "the explorer")
    # The folder of those assets is found from one file that is known to be in it.
    script = next(
        f for f in metadata.files("solara-assets") or () if f.match("cdn/requirejs*/require.js")
    )
    os.environ["SOLARA_ASSETS_PROXY_CACHE_DIR"] = str(Path(script.locate()).resolve().parents[1])
    served = extra("solara.server.starlette", "explore", "the explorer").app
    from starlette.middleware.trustedhost import TrustedHostMiddleware

    async def for_this_page_only(scope: Any, receive: Any, send: Any) -> None:
        """Pass a request on, unless it opens a websocket from another origin.

        Another site that is open in the same browser could otherwise read the user's model.
        """
        headers = dict(scope.get("headers", ()))
        page_origin = b"http://" + headers.get(b"host", b"")
        if scope["type"] == "websocket" and headers.get(b"origin", page_origin) != page_origin:
            await send({"type": "websocket.close"})
        else:
            await served(scope, receive, send)

    return TrustedHostMiddleware(for_this_page_only, [_HOST, "localhost"])


def _listening(port: int | None) -> socket.socket:
    """Return a socket that listens on `port`. For None, try the usual port and then any free one."""
    # Port 0 asks the system for any free one.
    ports = (_USUAL_PORT, 0) if port is None else (checks.whole("port", port, 0, _HIGHEST_PORT),)
    for each in ports:
        try:
            return socket.create_server((_HOST, each))
        except OSError as error:
            reason = os.strerror(error.errno or 0)
    raise InputError(f"cannot serve on port {port} ({reason}). Choose another --port.")

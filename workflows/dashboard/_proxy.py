"""The page's address behind JupyterHub, or another proxy that serves a port under a path."""

import os
import secrets
from contextlib import suppress
from urllib.parse import urlsplit

#: A proxy passes on its own public name as the Host, which we cannot tell from the name of a web
#: site that points at this machine. So its link holds this key, which no such site knows.
#: It lasts as long as the process, so that a tab stays open from one run in a notebook to the next.
PROXY_KEY = secrets.token_hex(16)

#: The listening addresses at which a proxy on this machine finds a port.
_REACHED = ("127.0.0.1", "localhost", "0.0.0.0")


def proxy_url(host: str, port: int) -> str | None:
    """The link to our server through the user's proxy. It is a path if its host is unknown."""
    base = (_from_dask_template(port) or _from_hub(port)) if host in _REACHED else None
    return base and f"{base}{PROXY_KEY}/"


def _from_dask_template(port: int) -> str | None:
    """Whoever has told Dask how its pages are proxied has told us too."""
    import dask.config

    template = str(dask.config.get("distributed.dashboard.link", ""))
    with suppress(LookupError, ValueError, AttributeError):
        if "{port}" in template and template.endswith("/status"):
            fields = {**os.environ, "scheme": "http", "host": "127.0.0.1", "port": port}
            base = template.format(**fields).removesuffix("status")
            if base.startswith(("/", "http://", "https://")) and str(port) in urlsplit(base).path:
                return base
    return None


def _from_hub(port: int) -> str | None:
    server = os.environ.get("JUPYTERHUB_PUBLIC_URL") or os.environ.get("JUPYTERHUB_SERVICE_PREFIX")
    return f"{server.rstrip('/')}/proxy/{port}/" if server else None


def without_key(path: str) -> str | None:
    """What follows the key in the path of a request. None if it does not start with the key."""
    start = f"/{PROXY_KEY}"
    given = path[: len(start)].encode(errors="replace")
    return path[len(start) :] if secrets.compare_digest(given, start.encode()) else None

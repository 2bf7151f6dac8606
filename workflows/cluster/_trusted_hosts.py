"""Which requests our web servers answer."""

import ipaddress
import socket
from urllib.parse import urlsplit


def is_trusted_request(host: str | None, origin: str | None, listening_on: str) -> bool:
    """Whether a request with these Host and Origin headers may be answered."""
    try:
        name = urlsplit(f"//{host}").hostname if host else None
        # Browsers let any page open a WebSocket, but they say which page it is.
        foreign = origin is not None and urlsplit(origin).netloc != host
    except ValueError:
        return False
    return name is not None and not foreign and _is_trusted_host(name, listening_on)


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach a server that listens on `host`."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _is_trusted_host(name: str, listening_on: str) -> bool:
    """Whether a request for the host `name` comes from someone who meant this server.

    A web page can point a name of its own at this machine and then read what it serves (DNS
    rebinding). It cannot do that with a numeric address, with localhost or with our own name.
    """
    name = name.removesuffix(".")
    try:
        ipaddress.ip_address(name)
    except ValueError:
        if name in ("localhost", listening_on.lower()):
            return True
        everywhere = listening_on in ("0.0.0.0", "::")
        return everywhere and name in (socket.gethostname().lower(), socket.getfqdn().lower())
    return True

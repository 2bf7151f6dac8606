"""Which Host headers our web servers answer."""

import ipaddress
import socket


def is_trusted_host(name: str, listening_on: str) -> bool:
    """Whether a request for the host `name` comes from someone who meant this server.

    A web page can point a name of its own at this machine and then read what it serves (DNS
    rebinding). It cannot do that with a numeric address, with localhost or with our own name.
    """
    name = name.lower().strip("[]").removesuffix(".")
    try:
        ipaddress.ip_address(name)
    except ValueError:
        if name in ("localhost", listening_on.lower()):
            return True
        everywhere = listening_on in ("0.0.0.0", "::")
        return everywhere and name in (socket.gethostname().lower(), socket.getfqdn().lower())
    return True

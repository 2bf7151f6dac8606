"""Keeping the password or signature in a URL out of tasks, files and messages.

`hide_secrets` puts a stand-in such as ``***1a2b3c4d`` in a secret's place, and this process alone
remembers what it stands for. The URL can then be saved and sent like any other.
"""

import hashlib
import re
import sys
from typing import Any

#: Elsewhere, what precedes ``@`` is no login: ``abfs://container@account``.
_LOGIN = re.compile(r"(?i)\b((?:https?|ftps?|sftp|ssh|smb|webdav|s3a?)://)([^/?#\s]+)@([^/?#@\s]+)")
_QUERY = re.compile(r"(?i)\bhttps?://[^?]*\?\S*?(?=::|\s|$)")
_SECRET_FIELD = re.compile(
    r"(?i)([?&](?:[\w.-]*(?:token|secret|signature|credential|passw(?:or)?d|auth"
    r"|api[_-]?key|access[_-]?key(?:[_-]?id)?)|sig|key|policy)=)([^&#]+)"
)
_STAND_IN = r"\*\*\*[0-9a-f]{8}"
_SECRETS: dict[str, str] = {}


def hide_secrets(text: str) -> str:
    """`text` with stand-ins for the secrets of its URLs. A path stays as it is.

    Examples
    --------
    >>> hide_secrets("https://ann:sesame@example.org/a.mtx").count("sesame")
    0
    """
    if "://" not in text:
        return text
    text = _LOGIN.sub(_hide_login, text)
    return _QUERY.sub(lambda url: _SECRET_FIELD.sub(_hide_field, url[0]), text)


def reveal_secrets(url: str) -> str:
    """The URL as it was given. Another process gets it without secrets, and uses its own."""
    url = re.sub(_STAND_IN, lambda found: _SECRETS.get(found[0], found[0]), url)
    return re.sub(f"{_STAND_IN}@|(?<=[?&])[\\w.-]+={_STAND_IN}&?", "", url).rstrip("?&")


def _hide_login(found: re.Match[str]) -> str:
    scheme, login, host = found.groups()
    if ":" not in login and not scheme.lower().startswith("http"):
        return found[0]
    # The stand-in does not depend on the password, so it is of no help in guessing that.
    return f"{scheme}{_stand_in(login, login.partition(':')[0] + host)}@{host}"


def _hide_field(found: re.Match[str]) -> str:
    name, value = found.groups()
    # A token may also say which file is meant, so two tokens must give two URLs.
    return name + _stand_in(value, found.string.partition("?")[0] if "passw" in name else value)


def _stand_in(secret: str, identity: str) -> str:
    if re.fullmatch(_STAND_IN, secret):
        return secret
    stand_in = "***" + hashlib.sha256(ascii(identity).encode()).hexdigest()[:8]
    _SECRETS[stand_in] = secret
    return stand_in


def export_credentials() -> dict[str, Any]:
    """What this process knows and its environment may not, for its own local cluster alone."""
    configuration = getattr(sys.modules.get("fsspec.config"), "conf", {})
    known = {"urls": _SECRETS, "fsspec": configuration}
    return {kind: dict(values) for kind, values in known.items() if values}


def import_credentials(credentials: dict[str, Any]) -> None:
    _SECRETS.update(credentials.get("urls", {}))
    if "fsspec" in credentials:
        from fsspec.config import conf

        conf.update(credentials["fsspec"])

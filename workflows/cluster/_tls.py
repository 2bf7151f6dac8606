"""Mutual TLS between the driver and a cluster."""

import os
import ssl
from typing import Any

from distributed import Security

from dask_opt import InputError

_File = str | os.PathLike[str] | None


def security_from(ca: _File, cert: _File, key: _File) -> Security:
    """Dask's settings for these PEM files. Without files, those of Dask's own configuration."""
    if ca is None or cert is None:
        return Security()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(ca)
    except OSError as error:
        raise InputError(f"--tls-ca: {ca} is not a readable PEM certificate ({error})") from None
    try:
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InputError(
            f"--tls-cert: {cert} must be a PEM certificate, and {key or 'it or --tls-key'} "
            f"must hold its private key, without a passphrase ({error})"
        ) from None
    files = {"tls_ca_file": os.fspath(ca)}
    for role in ("client", "scheduler", "worker"):
        files[f"tls_{role}_cert"] = os.fspath(cert)
        files[f"tls_{role}_key"] = os.fspath(key or cert)
    return Security(require_encryption=True, **files)


def local_security(ca: _File, cert: _File, key: _File) -> Security:
    """The same for a local cluster, which listens on loopback alone.

    A site's configuration may demand TLS and name no certificates, as that of the image does. That
    is meant for clusters on a network, and must not keep a local one from starting.
    """
    security: Any = security_from(ca, cert, key)
    certificates = (security.tls_scheduler_cert, security.tls_worker_cert, security.tls_client_cert)
    if security.tls_ca_file and all(certificates):
        return security
    return Security(require_encryption=False, tls_ca_file=None)

"""What the driver tells the supervisor of a local cluster."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class LocalClusterSettings:
    """It travels as JSON on the supervisor's command line, so it holds only JSON values."""

    workers: int
    #: Of each worker, in bytes.
    memory_limit: int | None
    resources: dict[str, float]
    tls_ca: str | None
    tls_cert: str | None
    tls_key: str | None
    #: The driver's ``sys.path``, so that workers can import whatever the driver can.
    import_path: list[str]

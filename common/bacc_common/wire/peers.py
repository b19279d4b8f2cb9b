"""The rule that bacc's own masters, workers and clients work only with peers of their version."""

from bacc_common import __version__
from bacc_common.errors import InputError


def check_version(peer: str, version: str | None) -> None:
    """Refuse a `peer`, such as "the master", unless the version that it states is ours."""
    if version != __version__:
        theirs = f"bacc {version!r:.40}" if version else "a version of bacc before 0.3.0"
        raise InputError(
            f"{peer} has {theirs}, which does not work with bacc {__version__!r}; "
            "install one version on all masters, workers and clients"
        )

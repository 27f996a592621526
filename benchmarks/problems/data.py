"""Where the public reference data lives."""

import os
from pathlib import Path


class NoDataError(RuntimeError):
    """`PROXLIN_DATA` is not set."""


def data_file(relative: str, source: str) -> Path:
    """Return a file under `PROXLIN_DATA`. `source` says where the public copy comes from."""
    folder = os.environ.get("PROXLIN_DATA")
    if not folder:
        raise NoDataError(f"set PROXLIN_DATA to a folder that holds {relative}, from {source}")
    return Path(folder) / relative

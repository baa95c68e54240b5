"""Opening HDF5 files."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mcfc.errors import FileError


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except OSError as error:
        # The library itself says so if the file is truncated.
        raise FileError(f"cannot read {path.name} as HDF5: {error}") from None
    except KeyError as error:
        raise FileError(f"{path.name} lacks a part: {error.args[0]}") from None


def read_dataset(path: Path, name: str) -> np.ndarray:
    with opened(path) as file:
        return np.asarray(file[name][()])

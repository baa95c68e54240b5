"""The disk cache. It takes no locks: an entry appears whole or not at all, and a bad one counts as absent."""

from __future__ import annotations

import atexit
import contextlib
import functools
import hashlib
import importlib.metadata
import logging
import os
import pickle
import shutil
import tempfile
from pathlib import Path
from typing import Any

import platformdirs

import mcfc
from mcfc.errors import FileError
from mcfc.output import write_file

_log = logging.getLogger("mcfc")


def cache_directory() -> Path:
    """Return the folder of the cache: MCFC_CACHE_DIR, or the user's cache folder. It may be deleted at any time."""
    return Path(os.environ.get("MCFC_CACHE_DIR") or platformdirs.user_cache_dir("mcfc"))


@functools.cache
def give_libraries_a_cache() -> None:
    """Point loopy, PyOpenCL and PoCL to a temporary folder if the user's cache folder is read-only. They fail there."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    try:
        home.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=home).close()
    except OSError:
        os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="mcfc-")
        atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)


@functools.cache
def compiler_digest() -> str:
    """Hash the compiler's own source, and the versions of the libraries that shape its output."""
    digest = hashlib.sha256()
    for folder in (Path(mcfc.__file__).parent, Path(__file__).parent):
        for path in sorted(path for pattern in ("*.py", "*.c") for path in folder.rglob(pattern)):
            digest.update(path.relative_to(folder).as_posix().encode() + path.read_bytes())
    for package in ("fenics-basix", "loopy", "pymbolic", "cgen", "numpy"):
        digest.update(importlib.metadata.version(package).encode())
    return digest.hexdigest()


def _path(kind: str, key: str) -> Path:
    return cache_directory() / kind / hashlib.sha256((compiler_digest() + key).encode()).hexdigest()


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def load(kind: str, key: str) -> Any:
    """Return what was stored under a key, or None."""
    path = _path(kind, key)
    with contextlib.suppress(OSError):
        data = path.read_bytes()
        if data[:32] == _checksum(path, data[32:]):
            return pickle.loads(data[32:])
    return None


def store(kind: str, key: str, value: Any) -> None:
    path = _path(kind, key)
    payload = pickle.dumps(value)
    try:
        write_file(path, _checksum(path, payload) + payload)
    except FileError as error:
        _log.info("not cached: %s", error)

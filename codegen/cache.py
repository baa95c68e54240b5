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
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

import mcfc
from mcfc.errors import FileError, InputError
from mcfc.output import write_file

_log = logging.getLogger("mcfc")
#: The size of the cache, unless MCFC_CACHE_MB gives another. It holds some thousands of kernels.
_MEGABYTES = 500
#: A full cache is cut to this part of its size, and is looked at again once a process has added the rest.
_PRUNED = 0.9
#: Only these are ever deleted, as the folder may hold other files: our entries, and the folders of PyOpenCL's.
_DIGEST = "[0-9a-f]" * 32
_ENTRIES = (*(f"{kind}/{_DIGEST * 2}" for kind in ("kernels", "schedules", "libraries")), f"binaries/{_DIGEST}*")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
#: For each cache, the bytes that this process has stored since it last pruned it.
_stored: dict[Path, int] = {}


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
    for package in ("fenics-basix", "loopy", "islpy", "pymbolic", "cgen", "numpy"):
        digest.update(importlib.metadata.version(package).encode())
    return digest.hexdigest()


def _path(kind: str, key: str) -> Path:
    return cache_directory() / kind / hashlib.sha256((compiler_digest() + key).encode()).hexdigest()


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def load(kind: str, key: str) -> Any:
    """Return what was stored under a key, or None."""
    path = _path(kind, key)
    try:
        data = path.read_bytes()
    except OSError:
        return None
    checksum = data[:_CHECKSUM_BYTES]
    payload = data[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, payload):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # to tell `prune` that it is in use
    return pickle.loads(payload)


class _Entry(NamedTuple):
    last_use: float
    bytes: int
    path: Path


def _entries(folder: Path) -> Iterator[_Entry]:
    for path in (path for pattern in _ENTRIES for path in folder.glob(pattern)):
        with contextlib.suppress(OSError):  # another process may just have deleted it
            files = [file.stat() for file in (path.iterdir() if path.is_dir() else [path])]
            yield _Entry(max((file.st_mtime for file in files), default=0), sum(file.st_size for file in files), path)


def _limit() -> float:
    text = os.environ.get("MCFC_CACHE_MB", "").strip() or str(_MEGABYTES)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e6
    raise InputError(f"MCFC_CACHE_MB is a number of megabytes, not {text!r}")


def prune(folder: Path, limit: float) -> None:
    """If the cache is past its limit, delete what has gone unused for longest. Processes may do so at the same time."""
    entries = sorted(_entries(folder))
    size = sum(entry.bytes for entry in entries)
    if size <= limit:
        return
    for entry in entries:
        if size <= _PRUNED * limit:
            break
        size -= entry.bytes
        with contextlib.suppress(OSError):
            if entry.path.is_dir():
                shutil.rmtree(entry.path)
            else:
                entry.path.unlink()


def store(kind: str, key: str, value: object) -> None:
    path = _path(kind, key)
    payload = pickle.dumps(value)
    limit = _limit()
    try:
        write_file(path, _checksum(path, payload) + payload)
    except FileError as error:
        _log.info("not cached: %s", error)
        return
    folder = cache_directory()
    if folder in _stored and _stored[folder] + len(payload) <= (1 - _PRUNED) * limit:
        _stored[folder] += len(payload)
    else:
        prune(folder, limit)
        _stored[folder] = 0

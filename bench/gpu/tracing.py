"""The addresses that the warps of a CUDA kernel ask for, from its own index expressions, and what they cost."""

from __future__ import annotations

import ctypes
import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

WARP = 32
#: Global memory comes in sectors of 32 bytes. Shared memory has 32 banks of 4-byte words.
SECTOR, BANKS, WORD = 32, 32, 4
_ACCESS = np.dtype([(name, np.int64) for name in "site block thread barriers turn offset bytes".split()])


class Counts(NamedTuple):
    """A request is one warp's execution of one access in the source."""

    requests: int = 0
    lanes: int = 0
    #: For global memory: the bytes of the sectors that requests touch, and of the distinct entries that they ask for.
    touched: int = 0
    needed: int = 0
    #: For shared memory: the passes that requests take, and those that they would take if no two met in a bank.
    passes: int = 0
    fewest_passes: int = 0

    def plus(self, other: Counts) -> Counts:
        return Counts(*(a + b for a, b in zip(self, other, strict=True)))

    @property
    def sectors(self) -> float:
        return self.touched / self.needed if self.needed else 1

    @property
    def conflicts(self) -> float:
        return self.passes / self.fewest_passes if self.fewest_passes else 1

    @property
    def active(self) -> float:
        return self.lanes / (WARP * self.requests)


def _numbered(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct tuples of some arrays of integers from 0."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        numbers = np.unique(numbers * (key.max() + 1) + key, return_inverse=True)[1]
    return numbers


def _distinct(*keys: np.ndarray) -> int:
    return int(_numbered(*keys).max()) + 1


def _counts(accesses: np.ndarray, is_shared: bool) -> Counts:
    """Count the accesses to one array. A thread's n-th turn at a site after a barrier goes with its warp's n-th."""
    site, block, thread, barriers, turn, offset, _ = (accesses[name] for name in _ACCESS.names or ())
    size = int(accesses["bytes"][0])
    request = _numbered(site, block, thread // WARP, barriers, turn)
    counts = Counts(int(request.max()) + 1, len(request))
    if not is_shared:
        return counts._replace(
            touched=SECTOR * _distinct(request, offset // SECTOR), needed=size * _distinct(request, offset)
        )
    # Entries of two words are served half a warp at a time.
    lanes = BANKS * WORD // max(size, WORD)
    part = _numbered(request, thread % WARP // lanes)
    entry = offset // max(size, WORD)
    first = np.unique(_numbered(part, entry), return_index=True)[1]
    in_bank = np.zeros((part.max() + 1, lanes), np.int64)
    np.add.at(in_bank, (part[first], entry[first] % lanes), 1)
    return counts._replace(passes=int(in_bank.max(axis=1).sum()), fewest_passes=len(in_bank))


class Tracer:
    """One kernel of a source, built for the host. It watches the kernel's pointers and its shared arrays."""

    def __init__(self, source: str, name: str) -> None:
        text = _run(["g++", "-E", "-P", "-x", "c++", "-"], source)
        match = re.search(rf"\b{name}\s*\(([^)]*)\)\s*\{{(.*?)(?=extern \"C\"|\Z)", text, re.DOTALL)
        assert match, f"there is no kernel {name}"
        self.pointers = re.findall(r"\*\s*(?:__restrict__ )?(\w+)", match[1])
        self.shared = re.findall(r"__shared__ \w+ (\w+)\[", match[2])
        #: The array of each access in the source.
        self._sites: list[str] = []
        text = text[: match.start(2)] + self._watched(match[2]) + text[match.end(2) :]
        text += f'extern "C" long run(unsigned *l, void **a, Access **found) {{ return trace({name}, l, a, found); }}'
        with tempfile.TemporaryDirectory() as folder:
            flags = ["-std=c++17", "-w", "-shared", "-fPIC", f"-DSITES={len(self._sites)}", "-o", f"{folder}/k.so"]
            _run(["g++", *flags, "-include", str(Path(__file__).with_name("trace.h")), "-x", "c++", "-"], text)
            self._run = ctypes.CDLL(f"{folder}/k.so").run
        self._run.restype = ctypes.c_long

    def _watched(self, body: str) -> str:
        """Turn each a[i] into a[note(site, size, i)]."""
        pieces = []
        closers = []
        for token in re.split(r"((?:__shared__ \w+ )?\w*\[|\])", body):
            if token == "]":
                token = closers.pop()
            elif token.endswith("[") and token[:-1] in self.pointers + self.shared:
                self._sites.append(token[:-1])
                token += f"note({len(self._sites) - 1}, sizeof *{token[:-1]}, "
                closers.append(")]")
            elif token.endswith("["):
                closers.append("]")
            pieces.append(token)
        return "".join(pieces)

    def counts(
        self, groups: int, block: tuple[int, int], arguments: Sequence[np.ndarray | np.generic], sample: range
    ) -> dict[str, Counts]:
        """Run some blocks of a launch. Arrays start at the start of a sector, as a GPU's do."""
        held = [np.array(x.ctypes.data, np.uint64) if isinstance(x, np.ndarray) else np.array(x) for x in arguments]
        addresses = (ctypes.c_void_p * len(held))(*(x.ctypes.data for x in held))
        found = ctypes.POINTER(ctypes.c_int64)()
        launch = (ctypes.c_uint * 5)(groups, sample.start, sample.stop, *block)
        count = self._run(launch, addresses, ctypes.byref(found))
        accesses = np.ctypeslib.as_array(found, (count * len(_ACCESS),)).view(_ACCESS)
        arrays = list(dict.fromkeys(self._sites))
        array_of = np.array([arrays.index(name) for name in self._sites])[accesses["site"]]
        used = np.unique(array_of)
        return {arrays[n]: _counts(accesses[array_of == n], arrays[n] in self.shared) for n in used}


def _run(command: list[str], text: str) -> str:
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[:3000])
    return done.stdout

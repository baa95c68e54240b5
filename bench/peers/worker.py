"""A peer's process. It sleeps on a socket between calls, so that it takes no time from whoever is being timed."""

from __future__ import annotations

import importlib
import sys
import traceback
from multiprocessing.connection import Client
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))


def serve(module: str, address: str) -> None:
    problem = None
    with Client(address) as connection:
        for name, arguments in iter(connection.recv, None):
            try:
                if name[0].isupper():
                    problem = None  # frees the last one first
                    problem = getattr(importlib.import_module(module), name)(*arguments)
                    connection.send(problem.value)
                else:
                    connection.send(getattr(problem, name)())
            except Exception:
                connection.send(RuntimeError(traceback.format_exc()))


if __name__ == "__main__":
    serve(*sys.argv[1:])

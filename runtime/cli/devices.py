"""List the devices, the default first, and say why a kind is absent."""

from __future__ import annotations

import argparse

from mcfc.runtime.backends.selection import KINDS, devices, get_device, probe


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(options: argparse.Namespace) -> int:
    for name in devices():
        print(f"{name:10} {get_device(name).description}")
    for kind in KINDS:
        if not probe(kind)[0]:
            print(f"(no {kind}: {probe(kind)[1]})")
    return 0

"""List the devices, the default first, and say why a kind is absent."""

from __future__ import annotations

import argparse

from mcfc.runtime.devices.registry import KINDS, devices, get_device, probe


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(options: argparse.Namespace) -> int:
    # Unless float32 is asked for, a device without float64 is not the default.
    for device in sorted(map(get_device, devices()), key=lambda device: not device.supports("float64")):
        remark = "" if device.supports("float64") else "; lacks float64"
        print(f"{device.name:10} {device.description}{remark}")
    for kind in KINDS:
        found = probe(kind)
        if found.absence:
            print(f"(no {kind}: {found.absence})")
        for device in found.listed:
            if device.lack:
                print(f"({device!r} cannot work: {device.lack})")
    return 0

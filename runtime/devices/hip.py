"""AMD's GPUs, through CuPy's build for ROCm."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np

from mcfc.codegen.spec.request import Processor
from mcfc.runtime.devices.through_cupy import CupyDevice, all_of, cupy_for, read_through

_INSTALL = "install CuPy's build for your version of ROCm"
_DLPACK_ROCM = 10
#: The 32-bit vector registers of a compute unit: 512 for each of the 64 lanes of its four SIMDs.
_REGISTERS = 2**17


class HipDevice(CupyDevice):
    """CuPy captures no graphs on ROCm, so a replay launches its kernels one by one."""

    kind = "hip"
    language = "hip"
    dlpack_type = _DLPACK_ROCM

    def __init__(self, cupy: ModuleType, index: int) -> None:
        super().__init__(cupy, index)
        properties = self.properties
        self.processor = Processor(
            warp=properties["warpSize"],
            block_memory=properties["sharedMemPerBlock"],
            shared_memory=properties["maxSharedMemoryPerMultiProcessor"],
            reserved_memory=0,
            registers=_REGISTERS,
            threads=properties["maxThreadsPerMultiProcessor"],
        )
        architecture = properties["gcnArchName"].decode().partition(":")[0]
        self.description = f"{properties['name'].decode()}, {architecture}, {self.largest_array / 2**30:.0f} GiB"


def owns(array: Any) -> bool:
    return hasattr(array, "__dlpack_device__") and array.__dlpack_device__()[0] == _DLPACK_ROCM


def read_array(array: object) -> np.ndarray:
    return read_through(HipDevice, cupy_for(True, _INSTALL), array)


def find_devices() -> list[CupyDevice]:
    return all_of(HipDevice, cupy_for(True, _INSTALL), "rocm-smi")

import numpy as np
import pytest
import scipy
from support import assert_close

from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.linalg.tiles import Shape, Tiles

ROUNDED = [(2, 3), (3, 2), (3, 3), (3, 6), (6, 3), (6, 6)]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("shape", "is_rounded"), [((3, 3), False), ((6, 6), False), *((own, True) for own in ROUNDED)])
def test_a_product_of_tiles_is_that_of_the_matrix(shape, is_rounded, dtype):
    random = np.random.default_rng(0)
    dense = random.random((60, 48)) * (random.random((60, 48)) < 0.03)
    x, start = random.random(48), random.random(60)
    device = get_device("opencl")
    tiles = Tiles.if_faster(scipy.sparse.csr_array(dense), Shape(*shape), device, dtype, is_rounded)
    if device.is_gpu:
        pytest.skip("tiles are for CPUs")
    y = device.to_device(start, dtype)
    tolerance = 1e-6 if is_rounded or dtype == "float32" else 1e-14
    tiles.apply(device.to_device(x, dtype), y, adds=True)
    assert_close(y, start + dense @ x, tolerance)
    tiles.apply(device.to_device(x, dtype), y)
    assert_close(y, dense @ x, tolerance)

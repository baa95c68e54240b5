"""Many ranges of indices as one array."""

from __future__ import annotations

import numpy as np


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Concatenate arange(start, start + length) for all pairs."""
    ends = np.cumsum(lengths, dtype=np.int64)
    result = np.repeat(starts - (ends - lengths), lengths)
    result += np.arange(len(result))
    return result

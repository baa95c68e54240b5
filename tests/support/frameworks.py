"""JAX and PyTorch, which only one of CI's environments has."""

import re

import pytest


def require_frameworks(code):
    """Skip the rest of a test if some code imports JAX or PyTorch, and that is not installed."""
    for name in re.findall(r"^import (jax|torch)$", code, re.MULTILINE):
        pytest.importorskip(name)

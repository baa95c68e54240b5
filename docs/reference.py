"""Write reference.md from the signatures and the docstrings of the public names."""

from __future__ import annotations

import inspect
import re
from pathlib import Path
from types import ModuleType
from typing import Any

import mcfc
from mcfc import codegen, runtime

PAGE = Path(__file__).with_name("reference.md")
MODULES = mcfc, mcfc.algorithms, codegen, runtime, runtime.linalg, runtime.dolfinx, runtime.studies
_START = """# Reference

Every public function and class, as `help` describes it. `python docs/reference.py` writes this page.
The modules for JAX and PyTorch are under [Samples and gradients](gradients.md#jax-and-pytorch).
"""


def _signature(member: Any) -> str:
    """Return the parameters without their types, which an editor shows better."""
    try:
        found = inspect.signature(member)
    except ValueError:
        return ""
    bare = [own.replace(annotation=own.empty) for own in found.parameters.values() if not own.name.startswith("_")]
    return re.sub(r"=<[^>]*>+", "=...", str(inspect.Signature(bare)))


def _section(module: ModuleType) -> str:
    entries = [f"## {module.__name__}"]
    for name in sorted(module.__all__, key=lambda name: (name.lower(), name)):
        member = getattr(module, name)
        if inspect.isfunction(member) or inspect.isclass(member):
            if not member.__doc__:
                raise SystemExit(f"{module.__name__}.{name} has no docstring")
            text = re.sub(r"^(\w[\w, ]*):(?= )", r"- `\1`:", inspect.cleandoc(member.__doc__), flags=re.MULTILINE)
            entries.append(f"**`{name}{_signature(member)}`**\n{text}")
    return "\n\n".join(entries)


def page() -> str:
    return _START + "\n" + "\n\n".join(map(_section, MODULES)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")

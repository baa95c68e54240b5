"""The errors and warnings that a user can cause."""

import os
import sys
import warnings
from types import FrameType
from typing import Any

_PACKAGE = __name__.partition(".")[0]


class MCFCError(Exception):
    """Base class of every error that input, and not a fault of ours, gives."""


class FormError(MCFCError):
    """An element, expression or form has no meaning."""


class UnsupportedError(MCFCError):
    """The input has a meaning, but lies outside what mcfc does, or past one of its limits."""


class FileError(MCFCError):
    """A file cannot be read or written."""


class MeshError(MCFCError):
    """A mesh is invalid, or does not fit the form."""


class InputError(MCFCError):
    """A value or an option is missing or invalid."""


class DeviceError(MCFCError):
    """A device is absent, or cannot do what was asked."""


class ConvergenceError(MCFCError):
    """A solver failed. `history` holds the residual norm of each iteration."""

    #: Of a batch of samples: the message for each that failed, and all solutions, with NaN in their rows.
    failures: dict[int, str]
    solutions: Any

    def __init__(self, message: str, history: list[float] | None = None) -> None:
        self.history = self.residuals = list(history or [])
        shown = [f"{norm:.3g}" for norm in self.history]
        if len(shown) > 10:
            shown[4:-5] = ["..."]
        super().__init__(f"{message}. Residual history: {', '.join(shown)}" if shown else message)


class MCFCWarning(UserWarning):
    """The result may not be what was meant."""


def user_frame() -> tuple[FrameType, int]:
    """Return the innermost stack frame outside this package, and how far up it is."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] == _PACKAGE:
        frame = frame.f_back
        depth = depth + 1
    return frame, depth


def user_location() -> str:
    """Return "file:line" of the user's code that is running."""
    frame, _ = user_frame()
    return f"{os.fspath(frame.f_code.co_filename)}:{frame.f_lineno}"


def warn(message: str) -> None:
    """Issue an MCFCWarning that points at the user's line."""
    warnings.warn(message, MCFCWarning, stacklevel=user_frame()[1])

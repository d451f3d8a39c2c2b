"""What the package raises and warns, and the wording that those messages share."""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType


class ScalesplineError(ValueError):
    """A fault that the user can mend. The message names the cause."""

    __module__ = "scalespline"


class ScalesplineWarning(UserWarning):
    """A doubt about a result that was nevertheless computed."""

    __module__ = "scalespline"


def warn(message: str) -> None:
    """Issue a `ScalesplineWarning` that points at the caller's line, not at the package."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    if "distributed" in sys.modules and _on_a_worker():
        sys.modules["distributed"].warn(message, ScalesplineWarning)  # it reaches the client
    else:
        warnings.warn(message, ScalesplineWarning, stacklevel=level)


def _on_a_worker() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except ValueError:
        return False
    return True


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the names."""
    names = [str(each) for each in known]
    by_folded = {each.casefold(): each for each in names}
    near = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    return f"The choices are {listed}." if names else "There are none."


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not among an option's choices."""
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise ScalesplineError(f"Unknown {option} {value!r}. {suggest(str(value), names)}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ScalesplineError(
            f"{purpose} needs {module.partition('.')[0]}. "
            f'Install it with: pip install "scalespline[{extra}]"'
        ) from error

"""What the package raises and warns, and the wording that those messages share."""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from types import FrameType, ModuleType


class ScalesplineError(ValueError):
    """A fault that the user can mend. The message names the cause."""

    __module__ = "scalespline"


class ScalesplineWarning(UserWarning):
    """A doubt about a result that was nevertheless computed.

    Attributes
    ----------
    code : str
        A stable name for the kind of doubt, such as ``"knots_saturated"``. The wording may change.
    term : str or None
        The label of the term that it concerns, if there is one.
    remedy : str
        What to do about it. It ends the message, and is empty where nothing need be done.
    """

    __module__ = "scalespline"

    def __init__(
        self, *args: object, code: str = "other", term: str | None = None, remedy: str = ""
    ) -> None:
        super().__init__(*args)
        self.code, self.term, self.remedy = code, term, remedy


@dataclass(frozen=True)
class Notice:
    """A warning or a note, as a model keeps it."""

    code: str
    cause: str
    remedy: str = ""
    term: str | None = None

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".strip()

    def as_warning(self) -> ScalesplineWarning:
        return ScalesplineWarning(str(self), code=self.code, term=self.term, remedy=self.remedy)


def warn(notice: Notice) -> None:
    """Issue a `ScalesplineWarning` that points at the caller's line, not at the package."""
    warning = notice.as_warning()
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    if "distributed" in sys.modules and _on_a_worker():
        sys.modules["distributed"].warn(warning, ScalesplineWarning)  # it reaches the client
    else:
        warnings.warn(warning, stacklevel=level)


def person_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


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

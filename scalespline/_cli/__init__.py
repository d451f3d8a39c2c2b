"""The command. Nothing heavy is imported until the arguments have been parsed."""

import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from scalespline._cli.arguments import make_parser
from scalespline._errors import ScalesplineError, ScalesplineWarning


def _say(kind: str, message: object) -> None:
    print(f"scalespline: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", message)


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """The libraries' objects last to the end, and searching them for garbage costs a second."""
    first = gc.isenabled() and "scalespline._cli.commands" not in sys.modules
    if first:
        gc.disable()
    try:
        yield
    finally:
        if first:
            gc.freeze()
            gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0, with 2 for a fault that the user can mend, or with 130 after Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    options = make_parser().parse_args(argv)
    try:
        with _without_collections():
            from scalespline._cli import commands
            from scalespline._cli.one_command import run_map
            from scalespline._compiled import announcing_compilation

        run = run_map if options.command == "map" else getattr(commands, options.command)
        with warnings.catch_warnings(), announcing_compilation(not vars(options).get("quiet")):
            warnings.simplefilter("default", ScalesplineWarning)
            warnings.showwarning = _show_warning
            run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has what it wanted; spare it a complaint at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ScalesplineError, OSError) as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        print("scalespline: interrupted", file=sys.stderr)
        return 130
    return 0

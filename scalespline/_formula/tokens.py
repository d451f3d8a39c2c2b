"""A cursor over a formula's tokens."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from scalespline._errors import ScalesplineError

MAX_LENGTH = 10_000
MAX_DEPTH = 40

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*)
      | `(?P<quoted>[^`]+)`
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<symbol>\*\*|[-+*/^:~(),=])
      | (?P<space>\s+)""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


class Tokens:
    def __init__(self, source: str) -> None:
        if len(source) > MAX_LENGTH:
            raise ScalesplineError(
                f"The formula has {len(source):,} characters; the limit is {MAX_LENGTH:,}."
            )
        self.source = source
        self._tokens: list[Token] = []
        self._index = 0
        self._depth = 0
        position = 0
        while position < len(source):
            match = _TOKEN.match(source, position)
            if match is None or match.lastgroup is None:
                hint = "write re(g) for (1 | g), or " * (source[position] == "|")
                hint += "put such names in `backticks`"
                raise self.error(f"unexpected {source[position]!r} ({hint})", position)
            if match.lastgroup != "space":
                self._tokens.append(Token(match.lastgroup, match[match.lastgroup], *match.span()))
            position = match.end()
        self._tokens += [Token("end", "", position, position)] * 2

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[self._index + ahead]

    def take(self) -> Token:
        token = self.peek()
        self._index += token.kind != "end"
        return token

    def at(self, symbol: str, ahead: int = 0) -> bool:
        return self.peek(ahead)[:2] == ("symbol", symbol)

    def accept(self, *symbols: str) -> str | None:
        return self.take().text if any(map(self.at, symbols)) else None

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected(repr(symbol))

    def text_since(self, start: int) -> str:
        return self.source[start : self._tokens[self._index - 1].end]

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        self.check_depth(self._depth)
        yield
        self._depth -= 1

    def check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self.error(f"it is nested beyond the limit of {MAX_DEPTH} levels")

    def unexpected(self, wanted: str) -> ScalesplineError:
        found = "the end" if self.peek().kind == "end" else repr(self.peek().text)
        return self.error(f"expected {wanted} but found {found}")

    def error(self, problem: str, position: int | None = None) -> ScalesplineError:
        at = self.peek().start if position is None else position
        shown = self.source if len(self.source) <= 120 else self.source[:117] + "..."
        return ScalesplineError(
            f"Cannot parse the formula {shown!r} at character {at + 1}: {problem.rstrip('.')}"
            + ("" if problem.endswith("?") else ".")
        )

"""A cursor over MATLAB text that knows its comments, continuations and line numbers."""

import re

from gridstep.io.readers.matlab_values import Refusal

_GAP = re.compile(r"(?:[^\S\n]++|\.\.\..*+\n?|[%#].*+)*+")


class Scanner:
    def __init__(self, text: str) -> None:
        self.text = _without_block_comments(text)
        self.position = 0
        self._counted, self._line = 0, 1

    @property
    def line(self) -> int:
        if self.position < self._counted:
            self._counted, self._line = 0, 1
        self._line += self.text.count("\n", self._counted, self.position)
        self._counted = self.position
        return self._line

    def peek(self, pattern: str, *, adjacent: bool = False) -> re.Match[str] | None:
        """What comes next, if it fits. Unless `adjacent`, blanks and comments may come first."""
        gap = None if adjacent else _GAP.match(self.text, self.position)
        return re.compile(pattern).match(self.text, gap.end() if gap else self.position)

    def take(self, pattern: str, *, adjacent: bool = False) -> str | None:
        if (found := self.peek(pattern, adjacent=adjacent)) is None:
            return None
        self.position = found.end()
        return found[0]

    def expect(self, pattern: str, what: str) -> str:
        if (found := self.take(pattern)) is None:
            self.take("")
            there = self.take(r"\S{1,20}") or ("the line's end" if self.peek(r"\n") else "the file's end")
            raise Refusal(f"expected {what}, not {there}")
        return found

    def at_gap(self) -> bool:
        return self.peek(r"\s|\.\.\.", adjacent=True) is not None


def _without_block_comments(text: str) -> str:
    """They nest, and their marks stand alone on a line."""
    if "%{" not in text:
        return text
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(lines)

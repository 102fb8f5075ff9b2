"""Evaluate the right side of a MATLAB assignment by recursive descent. Only listed functions exist."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.errors import Fault, InputError
from gridstep.io.readers.files import check_count
from gridstep.io.readers.matlab_scanner import Scanner
from gridstep.io.readers.matlab_values import (
    CONSTANTS,
    FUNCTIONS,
    Arithmetic,
    Refusal,
    Value,
    numbers,
    one_number,
    scalar,
)

NAME = r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+"
_NUMBER = r"(?:[0-9]++(?:\.(?![*/^]|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?(?!\w)"
_STRING = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_PLAIN_ROW = r"[-+.0-9eE \t,]++(?=[;\n%\]])"
_MAX_DEPTH = 32


class Expressions:
    def __init__(self, scanner: Scanner, variables: dict[str, Value]) -> None:
        self.arithmetic = Arithmetic()
        self._scanner, self._variables = scanner, variables
        self._in_matrix = False  # there a blank separates cells
        self._end: int | None = None
        self._depth = 0
        self._target = ""
        self._lines: list[int] = []

    def assigned(self, target: str) -> tuple[Value, list[int]]:
        """The value that comes next, and the line of each of its rows."""
        self._target, self._lines, line = target, [], self._scanner.line
        value = self._range()
        return value, self._lines if len(self._lines) == len(value) else [line] * len(value)

    def subscripts(self, table: Floats) -> list[Floats]:
        """After the opening bracket. A vector needs only one subscript."""
        is_single = 1 in table.shape and self._scanner.peek(r"[^,()\n]*+\)") is not None
        found: list[Floats] = []
        for size in [table.size] if is_single else table.shape:
            if found:
                self._scanner.expect(",", "a row and a column")
            with self._nested(in_matrix=False, end=size):
                is_all = self._scanner.take(r":(?=\s*[,)])")
                value = self.arithmetic.span([scalar(1), scalar(size)]) if is_all else self._range()
            found.append(numbers(value))
        self._scanner.expect(r"\)", ")")
        if is_single:
            found.insert(0 if len(table) == 1 else 1, scalar(1))
        return found

    @contextmanager
    def _nested(self, *, in_matrix: bool, end: int | None = None) -> Iterator[None]:
        if self._depth == _MAX_DEPTH:
            raise Refusal(f"brackets are nested more than {_MAX_DEPTH} deep")
        outer = self._in_matrix, self._end, self._depth
        self._in_matrix, self._end, self._depth = (
            in_matrix,
            self._end if end is None else end,
            self._depth + 1,
        )
        try:
            yield
        finally:
            self._in_matrix, self._end, self._depth = outer

    def _range(self) -> Value:
        parts = [self._sum()]
        while self._scanner.take(":"):
            parts.append(self._sum())
        return parts[0] if len(parts) == 1 else self.arithmetic.span(parts)

    def _sum(self) -> Value:
        value = self._product()
        # [a -b] has two cells, and [a - b] has one.
        while sign := self._scanner.take(r"[-+](?=\s)" if self._starts_cell() else "[-+]"):
            value = self.arithmetic.combine(value, sign, self._product())
        return value

    def _product(self) -> Value:
        value = self._signed()
        while operator := self._scanner.take(r"\.?[*/]"):
            value = self.arithmetic.combine(value, operator, self._signed())
        return value

    def _signed(self, *, is_exponent: bool = False) -> Value:
        is_negative = False
        while sign := self._scanner.take("[-+]"):
            is_negative ^= sign == "-"
        value = self._operand() if is_exponent else self._power()
        return self.arithmetic.apply(np.negative, value) if is_negative else value

    def _power(self) -> Value:
        value = self._operand()
        while True:
            if self._scanner.take(r"\.?'", adjacent=True):
                value, self._lines = numbers(value).T, []
            elif operator := self._scanner.take(r"\.?\^"):
                value = self.arithmetic.combine(value, operator, self._signed(is_exponent=True))
            else:
                return value

    def _starts_cell(self) -> bool:
        return self._in_matrix and self._scanner.at_gap()

    def _operand(self) -> Value:
        scanner = self._scanner
        if number := scanner.take(_NUMBER):
            return scalar(float(number.lower().replace("d", "e")))
        if string := scanner.take(_STRING):
            return [_unquoted(string)]
        if name := scanner.take(NAME):
            return self._named(name)
        bracket = scanner.expect(r"[(\[{]", "a number, a name or a bracket")
        with self._nested(in_matrix=bracket != "("):
            if bracket == "(":
                value = self._range()
                scanner.expect(r"\)", ")")
                return value
            return self._matrix() if bracket == "[" else self._cell_array()

    def _named(self, name: str) -> Value:
        has_arguments = not self._starts_cell() and self._scanner.take(r"\(") is not None
        if name in self._variables:
            value = self._variables[name]
            if has_arguments:
                return self.arithmetic.pick(numbers(value), self.subscripts(numbers(value)))
            return value
        if has_arguments:
            return self._call(name)
        if name == "end" and self._end is not None:
            return scalar(self._end)
        if name in CONSTANTS:
            return scalar(CONSTANTS[name])
        raise Refusal(f"not a number: {name!r}" if self._in_matrix else f"{name} has no value")

    def _call(self, name: str) -> Floats:
        if name not in FUNCTIONS and name != "size":
            raise Refusal(f"{name} is neither a table nor one of {', '.join(FUNCTIONS)} and size")
        with self._nested(in_matrix=False):
            value = numbers(self._range())
            if name == "size":
                self._scanner.expect(",", "a dimension")
                if (dimension := one_number(self._range())) not in (1, 2):
                    raise Refusal("the dimension must be 1 or 2")
                value = scalar(value.shape[int(dimension) - 1])
            else:
                value = self.arithmetic.apply(FUNCTIONS[name], value)
        self._scanner.expect(r"\)", ")")
        return value

    def _cell_array(self) -> list[str]:
        """Its strings, which name things. Its numbers are never read."""
        strings = []
        while not self._scanner.take(r"\}"):
            if not self._scanner.take(r"[;,\n]") and isinstance(value := self._range(), list):
                self.arithmetic.spend(len(value))
                strings += value
        return strings

    def _matrix(self) -> Value:
        """A faulty row does not hide the faults of the next."""
        scanner, table = self._scanner, self._target.rpartition(".")[2]
        blocks: list[Floats] = []
        faults: list[Fault] = []
        lines, has_text = [], False
        while not scanner.take(r"\]"):
            if scanner.take(r"[;\n]"):
                continue
            scanner.expect(r"(?=.)", "]")
            line, start = scanner.line, scanner.position
            try:
                block = self._row()
            except Refusal as refusal:
                faults.append(Fault(str(refusal), row=line, element=table))
                scanner.position = _row_end(scanner.text, start)
                continue
            has_text |= block is None
            if block is not None and block.size:
                blocks.append(block)
                lines.append(line)
                check_count(table, len(blocks))
        widths = Counter(block.shape[1] for block in blocks)
        if len(widths) > 1 and table.endswith("cost"):
            # Each cost states its own length, and files in use do not always pad them.
            self.arithmetic.spend(sum(map(len, blocks)) * max(widths))
            pads = [((0, 0), (0, max(widths) - block.shape[1])) for block in blocks]
            blocks = [np.pad(b, pad, constant_values=np.nan) for b, pad in zip(blocks, pads, strict=True)]
        elif len(widths) > 1:
            width = widths.most_common(1)[0][0]
            faults += [
                Fault(f"has {block.shape[1]} columns, not {width}", row=line, element=table)
                for block, line in zip(blocks, lines, strict=True)
                if block.shape[1] != width
            ]
        if faults:
            raise InputError(faults)
        matrix = self.arithmetic.join(blocks, axis=0)
        self._lines = np.repeat(lines, [len(block) for block in blocks]).tolist() if blocks else []
        return [] if has_text else matrix

    def _row(self) -> Floats | None:
        """None if it holds text, as tables of other programs may."""
        scanner = self._scanner
        if plain := scanner.peek(_PLAIN_ROW):
            text = plain[0]
            if "," in text and re.search(r"\d,\d", text) and re.search(r"\d\s+[-\d]", text):
                raise Refusal("a comma inside a number; use a decimal point")
            try:
                row = np.array([[float(cell) for cell in text.replace(",", " ").split()]])
            except ValueError:
                pass  # it is arithmetic, such as 1 - 2
            else:
                scanner.position = plain.end()
                return row
        cells = []
        while not scanner.peek(r"[;\n\]]"):
            cells.append(self._range())
            if not (scanner.take(",") or scanner.at_gap()):
                scanner.expect(r"(?=[;\n\]])", "a blank or a comma")
        if any(isinstance(cell, list) for cell in cells):
            return None
        return self.arithmetic.join([numbers(cell) for cell in cells], axis=1)


def _row_end(text: str, start: int) -> int:
    found = re.compile(r"[;\n\]]").search(text, start)
    return found.start() if found else len(text)


def _unquoted(string: str) -> str:
    return string[1:-1].replace(string[0] * 2, string[0])

"""The values of a MATLAB file, and the arithmetic on them. What MATLAB would do otherwise is refused."""

from collections.abc import Callable

import numpy as np

from gridstep.core.arrays import Floats, Ints

MAX_CELLS = 200_000_000
"""How many numbers a file may compute in all. It bounds both time and memory."""

Value = Floats | list[str]
"""Numbers are always two-dimensional. A string and a cell array are both a list of strings."""

CONSTANTS = {
    "pi": np.pi,
    "true": 1.0,
    "false": 0.0,
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
}
FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


class Refusal(Exception):
    """A statement cannot be evaluated. Whoever catches this knows the line."""


def scalar(number: float) -> Floats:
    return np.full((1, 1), number, float)


def numbers(value: Value) -> Floats:
    if isinstance(value, list):
        raise Refusal("text stands where a number is needed")
    return value


def one_number(value: Value) -> float:
    if numbers(value).size != 1:
        raise Refusal("a matrix stands where one number is needed")
    return float(numbers(value)[0, 0])


class Arithmetic:
    """Each operation counts the cells of its result before it makes them."""

    def __init__(self) -> None:
        self._cells = 0.0

    def spend(self, cells: float) -> None:
        self._cells += cells
        if not self._cells <= MAX_CELLS:
            raise Refusal(f"the file computes more than the limit of {MAX_CELLS:,} numbers")

    def apply(self, function: Callable[..., Floats], *values: Value) -> Floats:
        arrays = [numbers(value) for value in values]
        try:
            rows, columns = np.broadcast_shapes(*(array.shape for array in arrays))
        except ValueError:
            raise Refusal("the sizes of the two sides differ") from None
        self.spend(rows * columns)
        try:
            with np.errstate(all="ignore", invalid="raise"):
                return function(*arrays)
        except FloatingPointError:
            raise Refusal("the result is not a real number") from None

    def combine(self, left: Value, operator: str, right: Value) -> Floats:
        are_single = [numbers(left).size == 1, numbers(right).size == 1]
        if not {"*": any(are_single), "/": are_single[1], "^": all(are_single)}.get(operator, True):
            raise Refusal(f"{operator} on matrices is linear algebra; .{operator} works cell by cell")
        return self.apply(_OPERATORS[operator[-1]], left, right)

    def span(self, parts: list[Value]) -> Floats:
        """`first:last` or `first:step:last`."""
        first, *steps, last = map(one_number, parts)
        step = steps[0] if steps else 1.0
        if len(steps) > 1 or step == 0 or not all(number.is_integer() for number in (first, step, last)):
            raise Refusal("a range needs whole numbers")
        count = max((last - first) // step + 1, 0)
        self.spend(count)
        return (first + step * np.arange(count))[None, :]

    def join(self, blocks: list[Floats], axis: int) -> Floats:
        blocks = [block for block in blocks if block.size] or [np.empty((0, 0))]
        if len({block.shape[1 - axis] for block in blocks}) > 1:
            raise Refusal("the parts of the matrix differ in size")
        self.spend(sum(block.size for block in blocks))
        return np.concatenate(blocks, axis)

    def pick(self, table: Floats, subscripts: list[Floats]) -> Floats:
        return table[self._cells_of(table, subscripts)]

    def replace(self, table: Floats, subscripts: list[Floats], value: Floats) -> Floats:
        rows, columns = self._cells_of(table, subscripts)
        shape = rows.size, columns.size
        if value.size == rows.size * columns.size and 1 in shape and 1 in value.shape:
            value = value.reshape(shape)  # MATLAB fills a column from a row, too
        if value.size != 1 and value.shape != shape:
            raise Refusal("the sizes of the two sides differ")
        self.spend(table.size)
        changed = table.copy()  # another name may hold the same table
        changed[rows, columns] = value
        return changed

    def _cells_of(self, table: Floats, subscripts: list[Floats]) -> tuple[Ints, Ints]:
        if len(subscripts) != 2:
            raise Refusal("a table needs a row and a column in its brackets")
        for subscript, size in zip(subscripts, table.shape, strict=True):
            if not np.all((subscript >= 1) & (subscript <= size) & (subscript == np.floor(subscript))):
                raise Refusal(f"the table has only {table.shape[0]} rows and {table.shape[1]} columns")
        rows, columns = (subscript.ravel("F").astype(np.int64) - 1 for subscript in subscripts)
        self.spend(rows.size * columns.size)
        return rows[:, None], columns[None, :]

"""The variables that a MATPOWER case file assigns.

A case is a MATLAB program, and many convert ohms and kilowatts after their tables. Assignments of
arithmetic are evaluated here. Any other statement is refused, since to skip it could give a wrong grid.
"""

import re
from dataclasses import dataclass, field

from gridstep.errors import Fault, InputError
from gridstep.io.readers.matlab_expressions import NAME, Expressions
from gridstep.io.readers.matlab_scanner import Scanner
from gridstep.io.readers.matlab_values import Refusal, Value, numbers, one_number, scalar


def _counted(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's index functions return, in their order. It is not always that of the columns.
_INDICES = {
    "idx_bus": _counted("PQ PV REF NONE")
    | _counted(
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
    ),
    "idx_brch": _counted("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _counted("PF QF PT QT MU_SF MU_ST", 14)
    | _counted("ANGMIN ANGMAX", 12)
    | _counted("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _counted("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _counted("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _counted("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _counted("PW_LINEAR POLYNOMIAL") | _counted("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_STATEMENT_END = r"(?=[;,\n]|\Z)"
_BLOCK_WORDS = r"(?:if|else|elseif|for|parfor|while|switch|try|do|function|end\w*)\b"


@dataclass
class Workspace:
    """A field of a struct is a variable with a dotted name, such as `mpc.bus`."""

    values: dict[str, Value] = field(default_factory=dict)
    lines: dict[str, list[int]] = field(default_factory=dict)
    """For each row of a value, the line that wrote it."""
    output: str | None = None
    """The variable that the file's function returns, if it returns just one."""


def evaluate(text: str) -> Workspace:
    return _Statements(text).run()


class _Statements:
    def __init__(self, text: str) -> None:
        self._scanner, self._workspace = Scanner(text), Workspace()
        self._expressions = Expressions(self._scanner, self._workspace.values)
        self._structs: set[str] = set()

    def run(self) -> Workspace:
        scanner = self._scanner
        self._skip_separators()
        if header := scanner.take(r"function\b(?:\.\.\..*\n|[^\n%;])*+"):
            output = re.match(r"function[\s\[]*+(\w++)[\s\]]*+=", header)
            self._workspace.output = output[1] if output else None
        # A further function is local, and acts only through a call, which is refused.
        while self._skip_separators() and not scanner.peek(r"(?:return|function)\b"):
            start, line = scanner.position, scanner.line
            try:
                self._statement()
                scanner.expect(_STATEMENT_END, "the end of the statement")
            except Refusal as refusal:
                statement = scanner.text[start : start + 60].split("\n")[0].strip()
                message = (
                    f"{statement!r} cannot be read: {refusal}. MATLAB code is not run; "
                    "correct the line, or save the case again with MATPOWER's savecase"
                )
                raise InputError(Fault(message, row=line)) from None
        return self._workspace

    def _skip_separators(self) -> bool:
        """False at the end of the file."""
        while self._scanner.take(r"[;,\n]"):
            pass
        self._scanner.take("")
        return self._scanner.position < len(self._scanner.text)

    def _statement(self) -> None:
        scanner = self._scanner
        if scanner.take(r"end(?:function)?\b"):
            return
        if scanner.take(r"define_constants\b(?:\(\))?"):
            for indices in _INDICES.values():
                self._workspace.values.update({name: scalar(number) for name, number in indices.items()})
        elif scanner.take(r"\["):
            self._name_columns()
        elif scanner.take(r"if\b"):
            self._skip_option()
        elif scanner.peek(_BLOCK_WORDS + r"(?![ \t]*=)") or (target := scanner.take(NAME)) is None:
            raise Refusal("it is not an assignment")
        else:
            self._assign(target)

    def _name_columns(self) -> None:
        """`[PQ, PV, ...] = idx_bus` hands out numbers by position, whatever the names."""
        names = []
        while not self._scanner.take(r"\]"):
            names.append(self._scanner.expect(r"[A-Za-z]\w*|~", "a name"))
            self._scanner.take(",")
        self._scanner.expect("=", "=")
        function = self._scanner.expect(rf"(?:{'|'.join(_INDICES)})\b", " or ".join(_INDICES))
        self._scanner.take(r"\(\)")
        if len(names) > len(_INDICES[function]):
            raise Refusal(f"{function} returns only {len(_INDICES[function])} numbers")
        self._workspace.values.update(zip(names, map(scalar, _INDICES[function].values()), strict=False))

    def _skip_option(self) -> None:
        """`if flag ... end`, where the case has set the flag to 0."""
        scanner, refusal = (
            self._scanner,
            Refusal("an `if` is read only on a variable that is 0, with no `else`"),
        )
        flag = self._workspace.values.get(scanner.take(NAME) or "")
        if flag is None or one_number(flag) != 0 or not scanner.take(r";?\n"):
            raise refusal
        while not scanner.take(r"end(?:if)?\b"):
            line = scanner.take(r".*\n")
            if line is None or re.search(rf"(?:^|[;,])\s*{_BLOCK_WORDS}", line):
                raise refusal

    def _assign(self, target: str) -> None:
        scanner, values, lines = self._scanner, self._workspace.values, self._workspace.lines
        if target in values and scanner.take(r"\("):
            table = numbers(values[target])
            subscripts = self._expressions.subscripts(table)
            scanner.expect("=", "=")
            value = numbers(self._expressions.assigned(target)[0])
            values[target] = self._expressions.arithmetic.replace(table, subscripts, value)
            return
        if not scanner.take("="):
            raise Refusal("it is not an assignment to a variable, or to a part of one that has a value")
        is_new_struct = scanner.take(r"struct\b(?:\(\))?" + _STATEMENT_END)
        assigned = None if is_new_struct else self._expressions.assigned(target)
        if target in self._structs:  # its fields go with it
            self._structs.remove(target)
            for name in [name for name in values if name.startswith(f"{target}.")]:
                del values[name]
        if assigned:
            values[target], lines[target] = assigned
            self._structs.add(target.rpartition(".")[0])

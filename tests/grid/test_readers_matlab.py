"""The evaluator of MATLAB assignments: MATLAB's results, refusals by line, and random input."""

import random
import re

import numpy as np
import pytest

from case_files import CASE, MATPOWER
from gridstep import InputError
from gridstep.io.readers.case import case_faults
from gridstep.io.readers.matlab import evaluate
from gridstep.io.readers.matpower import parse_matpower

TABLE = "t = [1 2 3; 4 5 6];\n"


@pytest.mark.parametrize(
    ("code", "value"),
    [
        ("x = -2^2 + 2^-1 + 2^3^2", [[60.5]]),
        ("x = 8 / 2 / 2 - 1 - 1d1", [[-9]]),
        ("x = [1 -2, 1 - 2, 1-2 +3]", [[1, -2, -1, -1, 3]]),
        ("a = 2; x = [a (3) a*3 (a -1) 12/sqrt(4) -Inf]", [[2, 3, 6, 1, 6, -np.inf]]),
        ("x = [1 2 ... 3\n 4 % 5 ]\n 6 7 8]", [[1, 2, 4], [6, 7, 8]]),
        ("x = t(:, [3 1]) ./ [1; 2]", [[3, 1], [3, 2]]),
        ("x = t(end, 2:end)' .^ 2", [[25], [36]]),
        ("x = 1./t(1, 1:2:3)", [[1, 1 / 3]]),
        ("k = [5 2]; x = t(k(end), size(t, 2))", [[6]]),
        ("x = t; x(:, 2) = [7 8]; t(1, :) = 0", [[1, 7, 3], [4, 8, 6]]),
        ("x = [t; t(1, :) * sin(acos(0))]", [[1, 2, 3], [4, 5, 6], [1, 2, 3]]),
        ("[~, b, ...\n c] = idx_bus; x = [b c]", [[2, 3]]),
        ("define_constants; x = [BASE_KV ANGMIN PF PC1 MU_PMAX NCOST]", [[10, 12, 14, 11, 22, 4]]),
        ("x = 1; off = 0;\nif off\n x = f(2);\nend\nx = x + 1", [[2]]),
        ("x = 1;\n%{\n%{\n%}\nx = 2\n%}\nreturn\nx = 3", [[1]]),
        ("s = 'it''s 5%; x = 2'; x = 1 % '", [[1]]),
    ],
)
def test_values_are_matlabs(code, value):
    assert evaluate(TABLE + code).values["x"].tolist() == value


@pytest.mark.parametrize("function", ["idx_bus", "idx_brch", "idx_gen", "idx_cost"])
def test_column_names_are_matpowers(function):
    source = (MATPOWER / "lib" / f"{function}.m").read_text()
    values = evaluate(re.search(r"function (\[.*?\] = \w+)", source, re.S)[1]).values
    stated = re.findall(r"^(\w+) *= *(\d+);", source, re.M)
    assert {name: value.item() for name, value in values.items()} == {name: int(n) for name, n in stated}


@pytest.mark.parametrize(
    "code",
    [
        "disp(t)",
        "x = load('other.mat')",
        "x = [1 eval('2')]",
        "x = {1, f(2)}",
        "!ls",
        "other_script",
        "t = scale_load(2, t);",
        "for k = 1:2\n t(k, 1) = 0;\nend",
        "if 1\n t(1, 1) = 0;\nend",
        "off = 0; if off\n x = 1;\nelse\n x = 2;\nend",
        "[a, b] = size(t)",
        "t(:, 1) /= 2",
        "t(1, :) = []",
        "t(t > 2) = 0",
        "t(3, 1) = 0",
        "t(0, 1) = 0",
        "t(:, 1:2) = [1 2]",
        "x = t * t",
        "x = 1 / t",
        "x = sqrt(-1)",
        "x = 2i",
        "x = 1,5",
        "x = unknown * 2",
        "x = [1 2",
        "x = 1:1e12",
        "x = (1:100000)' .* (1:100000)",
        "x = " + "(" * 500 + "1" + ")" * 500,
    ],
    ids=lambda code: code[:30],
)
def test_anything_else_is_refused_by_line(code):
    with pytest.raises(InputError) as caught:
        evaluate(f"{TABLE}% a comment\n{code}\n")
    assert caught.value.faults[0].row == 3


def test_only_the_returned_struct_is_the_case():
    text = CASE.replace("mpc", "grid") + "mpc.bus = 1; old = grid.bus; grid.bus(:, 3) = old(:, 3) / 1e3;"
    assert parse_matpower(text).load.pd.tolist() == [0.02, 0.03, 0.01]


def random_expression(rng, depth):
    """Text that MATLAB and Python read alike, but for the signs of the power."""
    if depth == 0:
        return rng.choice(["2.", "0.5", "3e0", ".25", "a"])
    left, right = (random_expression(rng, rng.randrange(depth)) for _ in range(2))
    form = rng.choice(["{} + {}", "{}-{}", "{} * {}", "{}/ {}", "-{}", "({})", "(({})^2)", "sqrt(abs({}))"])
    return form.format(left, right)


def test_random_arithmetic_equals_pythons():
    rng = random.Random(1)
    for _ in range(300):
        text = random_expression(rng, 7)
        try:
            right = eval(text.replace("^", "**"), {"a": 1.5, "sqrt": lambda number: number**0.5})
        except ZeroDivisionError:
            continue
        assert evaluate(f"a = 1.5; x = {text};").values["x"].item() == pytest.approx(right), text


SCALED = f"""{CASE}define_constants;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
z = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
mpc.branch(1:end, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) ./ z;
mpc.dcline = [12 5 1 3 0 0 0 1 1 0 30 -9 8 -Inf 6 0.5 0];
mpc.storage = [12 2 1 4 20 9 10 0.8 0.9 12 -3 15 0 0 0 0 1];
mpc.switch = [12 5 0 0 1 80/sqrt(3) 1];
"""
PIECES = [
    *"()[]{}'\";,:=+-*/^.%~\n \t@!é٣",
    *[
        "...",
        "end",
        "if z\n",
        "mpc",
        "mpc.bus",
        "mpc.gen = ",
        "1e308",
        "Inf",
        "NaN",
        "0",
        "[]",
        "%{\n",
        "'a'",
    ],
]


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("count", [100, pytest.param(3000, marks=pytest.mark.slow)])
def test_a_mutated_case_is_read_or_refused(count):
    rng, refused = random.Random(count), 0
    for _ in range(count):
        tokens = re.findall(r"\w+|.|\n", SCALED)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(rng.choice([0, len(tokens) * 2 // 3]), len(tokens))
            tokens[at : at + rng.choice([0, 1, 1, 4])] = rng.choices(PIECES, k=rng.randrange(3))
        try:
            case_faults(parse_matpower("".join(tokens)))
        except InputError:
            refused += 1
    assert 0.3 * count < refused < 0.97 * count

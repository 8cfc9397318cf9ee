import itertools
import random
from decimal import Decimal

import pytest

import lmigen
from lmigen import LmigenError
from lmigen.files.settings import complete_settings
from lmigen.sweeps.cells import MAX_CELLS, list_cells


def values(text):
    return [cell["a"] for cell in list_cells({"a": text}, None, {})]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0, 0.5,inf", ["0", "0.5", "inf"]),
        ("1:3", ["1", "2", "3"]),
        ("1:-0.5:0,7", ["1.0", "0.5", "0.0", "7"]),
        ("(0,1),[2,(3,4)]", ["(0,1)", "[2,(3,4)]"]),
        (r"C:\a.csv,b.csv", [r"C:\a.csv", "b.csv"]),
    ],
)
def test_values_as_text(text, expected):
    assert values(text) == expected


def test_a_range_holds_the_decimals_that_one_would_type():
    generator = random.Random(0)
    for _ in range(100):
        first, step = Decimal(generator.randint(-99, 99)) / 100, Decimal(generator.randint(1, 99)) / 1000
        steps = generator.randint(1, 30)
        found = values(f"{first}:{step}:{first + steps * step}")
        assert list(map(float, found)) == [float(first + k * step) for k in range(steps + 1)]


@pytest.mark.parametrize("text", ["", "1,,2", "(1,2", "0:0:1", "3:1", "0:1:0.1"])
def test_bad_values(text):
    with pytest.raises(LmigenError, match="of a"):
        values(text)


def test_a_list_is_crossed_with_the_grid():
    cells = list_cells({"b": [1, 2]}, [{"a": 1}, {"a": 2}], {"c": 0})
    assert cells == [{"a": a, "b": b, "c": 0} for a in (1, 2) for b in (1, 2)]


def test_a_list_from_a_spreadsheet(tmp_path):
    (tmp_path / "cells.csv").write_text("a;span;method\n0,5;(1,2);\n2;(3,4);grid\n")
    cells = list_cells({}, tmp_path / "cells.csv", {})
    with pytest.warns(UserWarning, match="gives its setting no type"):
        settings = [complete_settings(lambda a, span, method="exact": None, cell) for cell in cells]
    assert settings == [
        {"a": 0.5, "span": (1, 2), "method": "exact"},
        {"a": 2, "span": (3, 4), "method": "grid"},
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"a": "0:1e-30:1"}}, f"at most {MAX_CELLS:,}"),
        ({"grid": {"a": itertools.count()}}, f"at most {MAX_CELLS:,}"),
        ({"grid": dict.fromkeys("abcdef", range(1000))}, f"at most {MAX_CELLS:,}"),
        ({"grid": None}, "nothing to sweep"),
        ({"grid": {"a": []}}, "no value for a"),
        ({"grid": {"a": 3}}, "list of values for a"),
        ({"grid": [{"a": 3}]}, "cells="),
        ({"cells": [1, 2]}, "maps names to values"),
        ({"settings": {"a": 2}}, "a is given twice"),
        ({"jobs": 0}, "jobs must be"),
        ({"timeout": float("nan")}, "timeout must be"),
        ({"scheduler": ""}, "scheduler must be"),
        ({"plot": "gif"}, "png, svg, pdf"),
        ({"depends": "absent.h5"}, "absent.h5"),
        ({"model": lambda: None}, "%%writefile"),
    ],
)
def test_refused_before_anything_starts(arguments, message, tmp_path, monkeypatch):
    monkeypatch.setattr("subprocess.Popen", None)
    with pytest.raises(LmigenError, match=message):
        lmigen.sweep(**{"model": "model.py", "grid": {"a": [1]}, "output": tmp_path / "out"} | arguments)
    assert not (tmp_path / "out").exists()

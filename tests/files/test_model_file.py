import math
import os
import sys

import pytest

from lmigen.errors import LmigenError, ModelError
from lmigen.files.model_file import load_model
from lmigen.files.settings import parse_settings

TYPED = """\
from __future__ import annotations
from collections.abc import Sequence
from typing import Literal

def model(
    rate: float = 0.2, degree: int = 1, decay: float | None = None, name: str = "a", strict: bool = True,
    gaps: Sequence[int] = (1, 2), periods: tuple[float, float] = (1, 2), method: Literal["a", "b"] = "a",
    phi=0, anything=None, label="x", weights=[1.0], hidden: NotImported = 0.5,
):
    return locals()
"""


@pytest.fixture
def save(tmp_path):
    def save(source, name="plant.py", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(source.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    ("pair", "expected"),
    [
        ("rate=1", 1.0),
        ("rate=inf", math.inf),
        ("rate = -Inf", -math.inf),
        ("degree=2.0", 2),
        ("decay=0.5", 0.5),
        ("decay=none", None),
        ("name=007", "007"),
        ("name=a=b", "a=b"),
        ("strict=false", False),
        ("strict=0", False),
        ("gaps=3,4,5", [3, 4, 5]),
        ("gaps=3", [3]),
        ("periods=[1, inf]", (1.0, math.inf)),
        ("method=b", "b"),
        ("phi=0.5", 0.5),
        ("phi=2", 2),
        ("anything=[[1, 2], [3, 4]]", [[1, 2], [3, 4]]),
        ("anything=plant.mat", "plant.mat"),
        ("label=1", "1"),
        ("weights=(0.5, 2)", [0.5, 2]),
        ("hidden=1", 1.0),
    ],
)
def test_settings_take_the_declared_type(save, pair, expected):
    (name,) = settings = parse_settings([pair])
    loaded = load_model(save(TYPED), settings)
    assert repr(loaded.model[name]) == repr(expected)
    assert loaded.settings == loaded.model


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (["rate=0,5"], "rate must be a number"),
        (["rate=nan"], "rate must be a number"),
        (["rate=true"], "rate must be a number"),
        (["rate="], "rate must be a number"),
        (["degree=1.5"], "whole number"),
        (["degree=inf"], "whole number"),
        (["strict=maybe"], "true or false"),
        (["gaps=[1 2]"], "a list"),
        (["gaps=[1.5]"], "each a whole number"),
        (["periods=1,2,3"], "a list of 2"),
        (["method=c"], "one of a, b"),
        (["anything=0,5"], "decimal point"),
        (["degre=2"], "Did you mean 'degree'"),
        (["degree"], "NAME=VALUE"),
        (["degree=1", "degree=2"], "twice"),
    ],
)
def test_bad_settings_are_explained(save, pairs, message):
    with pytest.raises(LmigenError, match=message):
        load_model(save(TYPED), parse_settings(pairs))


def test_settings_with_no_default(save):
    path = save("def model(size, degree=2, **more):\n    return 1 / size, more\n")
    assert load_model(path, {"size": 2, "other": "3"}).model == (0.5, {"other": 3})
    with pytest.raises(LmigenError, match="--set size=VALUE"):
        load_model(path)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_any_unicode_file_loads(save, encoding, newline):
    source = "# coding: utf-8\ndef model():\n    return 'µ°'\n".replace("\n", newline)
    assert load_model(save(source, encoding=encoding)).model == "µ°"


def test_a_code_page_must_be_declared(save):
    source = "def model():\n    return 'µ°'\n"
    assert load_model(save("# coding: cp1252\n" + source, encoding="cp1252")).model == "µ°"
    with pytest.raises(LmigenError, match=r"plant.py:2: .*UTF-8"):
        load_model(save(source, encoding="cp1252"))


@pytest.mark.parametrize(
    ("source", "line", "message"),
    [
        ("def model():\n    x = 1\n    return y\n", 3, "NameError"),
        ("x = 1\ndef model(:\n", 2, "SyntaxError"),
        ("import json\ndef model():\n    json.loads('{')\n", 3, "JSONDecodeError"),
        ("import sys\nsys.exit(0)\n", 2, "called exit"),
        ("from lmigen.errors import *\ndef model():\n    raise LmigenError('bad')\n", 3, "py:3: bad$"),
    ],
)
def test_errors_point_at_the_users_line(save, source, line, message):
    path, directory = save(source), os.getcwd()
    with pytest.raises(ModelError, match=message) as caught:
        load_model(path)
    assert str(caught.value).startswith(f"{path}:{line}: ")
    assert os.getcwd() == directory


def test_a_missing_file_or_function(save):
    path = save("model = 3\n")
    with pytest.raises(LmigenError, match="no function `model`"):
        load_model(path)
    with pytest.raises(LmigenError, match=r"Did you mean .*plant.py"):
        load_model(path.with_suffix(""))


def test_each_model_finds_the_files_beside_it_and_prints_to_stderr(save, capsys):
    source = (
        "def model():\n    import helper\n    print('hi')\n    return helper.x, open('gain.txt').read()\n"
    )
    import_path = list(sys.path)
    for folder in ("one", "two"):
        save(f"x = {folder!r}", f"{folder}/helper.py")
        save(folder, f"{folder}/gain.txt")
        assert load_model(save(source, f"{folder}/plant.py")).model == (folder, folder)
    assert sys.path == import_path
    assert capsys.readouterr() == ("", "hi\nhi\n")


def test_a_model_that_hides_a_package_is_told_so(tmp_path):
    (tmp_path / "toolbox.py").write_text("import toolbox\ndef model():\n    toolbox.tf\n")
    with pytest.raises(ModelError, match="If it hides a package, rename it"):
        load_model(tmp_path / "toolbox.py")


def test_a_data_file_is_no_model(tmp_path):
    (tmp_path / "plant.mat").write_bytes(b"MATLAB\xff")
    with pytest.raises(LmigenError, match=r"is data.*lmigen\.load"):
        load_model(tmp_path / "plant.mat")

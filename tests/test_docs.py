"""Runs the examples in the README and the docs, a page at a time in an empty folder, and follows the links.

A block with title="name" is saved as that file. The other python blocks of a page share one namespace.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def as_program(page):
    lines = ["import pathlib as _pathlib, subprocess as _subprocess"]
    for language, title, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            lines.append(f"_pathlib.Path({title!r}).write_text({code!r}, encoding='utf-8')")
        elif language == "sh":
            lines.append(f"_subprocess.run(['bash', '-ec', {code!r}], check=True)")
        elif language == "python":
            lines.append(code)
    return lines


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page_name(page), marks=[] if page == PAGES[0] else [pytest.mark.slow])
        for page in PAGES
        if len(as_program(page)) > 1
    ],
)
def test_examples_run(page, tmp_path):
    (tmp_path / "_page.py").write_text("\n".join(as_program(page)), encoding="utf-8")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        [sys.executable, "_page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]

"""The notebook of the manual runs from top to bottom, and shows what its text says."""

import json
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

TOUR = Path(__file__).parents[1] / "docs" / "tour.ipynb"


def test_it_is_stored_without_outputs():
    """They would go stale, and can hold paths of the machine that ran it. The site runs it afresh."""
    stored = json.loads(TOUR.read_text(encoding="utf-8"))
    assert [cell["source"] for cell in stored["cells"] if cell.get("outputs")] == []


@pytest.mark.slow
def test_it_shows_the_lmis_a_picture_and_the_c(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(TOUR, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    displays = [output.data for output in outputs if "data" in output]
    model, vertices, result = (data["text/html"] for data in displays if "text/html" in data)
    assert "<math" in model and "at mass = 3" in vertices and "certified" in result
    assert sum("image/png" in data for data in displays) == 1
    printed = "".join(output.text for output in outputs if output.get("name") == "stdout")
    assert "unsigned cart_step(" in printed and "static const float cart_K[2]" in printed

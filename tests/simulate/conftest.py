import sys

import pytest


@pytest.fixture
def no_plots(monkeypatch):
    """As without matplotlib, which also saves most of a test's time."""
    for name in ("matplotlib.style", "matplotlib.figure"):
        monkeypatch.setitem(sys.modules, name, None)

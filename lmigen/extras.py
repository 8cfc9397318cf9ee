"""Optional dependencies, imported when first needed."""

import importlib
from types import ModuleType

from lmigen.errors import LmigenError

# The package to install for each top-level module of an optional extra.
_PACKAGES = {"matplotlib": "matplotlib", "control": "control", "h5py": "h5py", "distributed": "distributed"}


def require(module: str, purpose: str) -> ModuleType:
    """Import `module`, or say what it is needed for and how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = _PACKAGES[module.partition(".")[0]]
        raise LmigenError(
            f"{purpose} needs {package}, which is not installed. "
            f"Install it with: python -m pip install {package}"
        ) from error

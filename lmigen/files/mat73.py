"""MATLAB's 7.3 format, which is HDF5, read into the forms that scipy gives for the older formats."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.io.matlab import MatlabOpaque

from lmigen.errors import LmigenError
from lmigen.extras import require

_HDF5_SIGNATURE = b"\x89HDF"
_MATLAB_HEADER_BYTES = 512
_ARRAY_CLASSES = {"double", "single", "logical", "cell", "struct", "canonical empty"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def is_mat73(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            stream.seek(_MATLAB_HEADER_BYTES)
            return stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    except OSError:
        return False  # the reader of the older formats reports it


def read_mat73(path: Path) -> dict[str, Any]:
    h5py = require("h5py", f"Reading {path.name}, which has MATLAB's 7.3 format,")
    try:
        with h5py.File(path, "r") as file:
            return {name: _variable(file[name]) for name in file if not name.startswith("#")}
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise LmigenError(f"Cannot read {path} as a .mat file: {error}") from error


def _variable(node: Any) -> Any:
    kind = _matlab_class(node)
    if kind == "char":
        return np.array("text")  # stored as character codes, which must not pass for numbers
    if kind and kind not in _ARRAY_CLASSES:
        return MatlabOpaque(np.empty(0))
    if "MATLAB_empty" in node.attrs:
        return np.zeros((0, 0))
    if "MATLAB_sparse" in node.attrs:
        starts = node["jc"][()]
        entries = (node["data"][()], node["ir"][()]) if "data" in node else ([], [])
        shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
        return scipy.sparse.csc_array((*entries, starts), shape=shape)
    if hasattr(node, "keys"):
        return _struct(node)
    # HDF5 lists the axes in the opposite order.
    array = np.asarray(node[()]).T
    if array.dtype.names:
        return array["real"] + 1j * array["imag"]
    if array.dtype == object:
        for index in np.ndindex(array.shape):
            array[index] = _variable(node.file[array[index]])
    return array


def _struct(group: Any) -> Any:
    fields = {name: _variable(group[name]) for name in group}
    if not fields or any(_matlab_class(field) for field in group.values()):
        return fields
    # In an array of structs, each field is a classless array with one reference per element.
    elements = zip(*(field.ravel(order="F") for field in fields.values()), strict=True)
    return [dict(zip(fields, element, strict=True)) for element in elements]


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else kind

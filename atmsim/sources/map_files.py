"""The matrices D0 and D1 in MATLAB's .mat files and NumPy's .npz, as other tools save them."""

import io
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from atmsim import limits
from atmsim.errors import InputError, printable
from atmsim.files import PathLike, atomic, read_bytes
from atmsim.kernels import Array
from atmsim.outputs import Kind
from atmsim.traces.tables.binary import foreign, measure_mat

SUFFIXES = (".mat", ".npz")
_SMALLER = "Save only D0 and D1."


def _variables(path: Path) -> dict[str, Array]:
    from scipy.io import loadmat

    data = read_bytes(path, limits.MATRIX_BYTES)
    if data.startswith(b"PK"):
        with foreign(".npz"):
            entries = zipfile.ZipFile(io.BytesIO(data)).infolist()
            limits.check(
                sum(it.file_size for it in entries), limits.MATRIX_BYTES, "bytes", _SMALLER
            )
            saved = np.load(io.BytesIO(data), allow_pickle=False).items()
            return {name: value for name, value in saved if isinstance(value, np.ndarray)}
    if not data.startswith(b"MATLAB 5.0"):
        raise InputError(
            "is no .npz file, nor a .mat file of version 5 to 7. Save it with numpy.savez, or in "
            "MATLAB or Octave with the option -v7."
        )
    with foreign(".mat"):
        limits.check(measure_mat(data), limits.MATRIX_BYTES, "unpacked bytes", _SMALLER)
        found = loadmat(io.BytesIO(data))
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _pairs(variables: dict[str, Array]) -> dict[str, list[Array]]:
    """Whatever may be a D0 and a D1, by its names."""
    by_name = {name.lower(): value for name, value in variables.items()}
    for names in ("d0", "d1"), ("arr_0", "arr_1"):
        if by_name.keys() >= set(names) and "arr_2" not in by_name:
            return {"": [by_name[name] for name in names]}
    pairs: dict[str, list[Array]] = {}
    for name, value in variables.items():
        if value.dtype.names and value.size == 1:  # a struct
            for pair in _pairs({key: value[key].item() for key in value.dtype.names}).values():
                pairs[name] = pair
        elif value.dtype == object and value.size == 2:  # KPC-Toolbox's cell array
            pairs[name] = list(value.flat)
        elif value.ndim == 3 and len(value) == 2:
            pairs[name] = list(value)
    return pairs


def read_matrices(path: Path) -> dict[str, Any]:
    variables = _variables(path)
    if len(pairs := _pairs(variables)) != 1:
        found = "several MAPs" if pairs else "no D0 and D1"
        raise InputError(
            f"holds {found}, among: {printable(', '.join(pairs or variables)[:200])}. Save two "
            "matrices named D0 and D1, or one cell array {D0, D1}."
        )
    matrices = {}
    for key, matrix in zip(("d0", "d1"), *pairs.values(), strict=True):
        limits.check(max(matrix.shape, default=1), limits.STATES, "states", "Use fewer.")
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.atleast_2d(matrix)
        if matrix.ndim != 2 or matrix.dtype.kind not in "iuf":
            raise InputError("is not a matrix of real numbers. Save it as one.", key)
        matrices[key] = matrix.astype(float)
    return matrices


def holds_map(path: Path) -> bool:
    """As against a trace, which may be a .mat file too."""
    with suppress(InputError):
        return path.suffix.lower() in SUFFIXES and any(
            any(each.shape == (max(each.shape, default=0),) * 2 for each in pair)
            for pair in _pairs(_variables(path)).values()
        )
    return False


def _holds_only_matrices(path: Path) -> bool:
    with suppress(InputError):
        return _variables(path).keys() == {"D0", "D1", "written_by"}
    return False


MATRICES = Kind("a D0 and D1 written by atmsim", _holds_only_matrices)


def write_matrices(path: PathLike, d0: Array, d1: Array) -> None:
    from scipy.io import savemat

    with atomic(path) as scratch, scratch.open("wb") as file:
        if Path(path).suffix.lower() == ".mat":
            savemat(file, {"D0": d0, "D1": d1, "written_by": "atmsim"})
        else:
            np.savez(file, D0=d0, D1=d1, written_by="atmsim")

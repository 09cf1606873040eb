"""`atmsim examples`."""

from pathlib import Path

from atmsim.errors import InputError
from atmsim.files import PathLike, atomic

_PACKAGE = Path(__file__).parents[1]


def examples(folder: PathLike | None = None) -> dict[Path, str]:
    """The shipped scenarios and what each shows. With a folder, they are copied there first."""
    home = (
        _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent / "scenarios"
    )
    files = sorted(path for path in home.iterdir() if path.is_file())
    if folder is not None:
        copies = {Path(folder) / path.name: path.read_bytes() for path in files}
        for copy, contents in copies.items():
            if copy.exists() and (not copy.is_file() or copy.read_bytes() != contents):
                raise InputError(
                    "exists and differs, so nothing was copied. Use a new folder.", file=copy
                )
        for copy, contents in copies.items():
            with atomic(copy) as scratch:
                scratch.write_bytes(contents)
        files = list(copies)
    about = {
        path: path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        for path in files
        if path.suffix == ".toml"
    }
    # A scenario's first line is numbered by difficulty; a model file's is not.
    return {
        path: about[path]
        for path in sorted(about, key=about.__getitem__)
        if about[path][0].isdigit()
    }

"""`atmsim examples`."""

from pathlib import Path

from atmsim.errors import warn
from atmsim.files import PathLike, atomic

_PACKAGE = Path(__file__).parents[1]


def examples(folder: PathLike | None = None) -> dict[Path, str]:
    """The shipped scenarios and what each shows. With a folder, they are copied there first."""
    home = (
        _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent / "scenarios"
    )
    files = sorted(path for path in home.iterdir() if path.is_file())
    for path in files if folder is not None else ():
        copy = Path(folder or "") / path.name
        if not copy.exists():
            with atomic(copy) as scratch:
                scratch.write_bytes(path.read_bytes())
        elif not copy.is_file() or copy.read_bytes() != path.read_bytes():
            warn(f"{copy} differs from the shipped one, and was left as it is.")
    about = {
        path if folder is None else Path(folder) / path.name: heading
        for path in files
        # A scenario's first line is numbered by difficulty; a model's or a trace's is not.
        if (heading := path.read_text(encoding="utf-8").partition("\n")[0][2:])[0].isdigit()
    }
    return dict(sorted(about.items(), key=lambda item: item[1]))

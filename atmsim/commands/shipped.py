"""`atmsim examples`."""

from pathlib import Path

from atmsim.errors import warn
from atmsim.files import PathLike, atomic
from atmsim.outputs import Kind

_PACKAGE = Path(__file__).parents[1]
_NEVER_REPLACED = Kind("the shipped file", lambda path: False)  # it may hold the user's changes


def examples(folder: PathLike | None = None, *, force: bool = False) -> dict[Path, str]:
    """The shipped scenarios and what each shows. With a folder, they are copied there first."""
    home = (
        _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent / "scenarios"
    )
    files = sorted(path for path in home.iterdir() if path.is_file())
    for path in files if folder is not None else ():
        copy = Path(folder or "") / path.name
        if copy.is_file() and copy.read_bytes() == path.read_bytes():
            continue
        if force or _NEVER_REPLACED.holds(copy):
            with atomic(copy) as scratch:
                scratch.write_bytes(path.read_bytes())
        else:
            warn(f"{copy} differs from the shipped one, and was left as it is; see --force.")
    about = {
        path if folder is None else Path(folder) / path.name: heading
        for path in files
        # A scenario's first line is numbered by difficulty; a model's or a trace's is not.
        if (heading := path.read_text(encoding="utf-8").partition("\n")[0][2:])[0].isdigit()
    }
    return dict(sorted(about.items(), key=lambda item: int(item[1].partition(".")[0])))

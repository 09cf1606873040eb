"""The finished points of a sweep, each in a file named by all that its results depend on."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from atmsim.execution.findings import Findings
from atmsim.files import PathLike, make_folder, write_text
from atmsim.scenario.scenario import Scenario
from atmsim.sources.gaps import Gaps
from atmsim.sources.replay import Replay
from atmsim.version import __version__

FORMAT = 1


def fingerprint(scenario: Scenario, by: str) -> str | None:
    """A hash of the keys, and of the contents (not the paths) of the files that they name.

    None if the scenario holds Python code, whose changes cannot be seen.
    """
    if callable(scenario.admission.policy) or any(
        isinstance(s, Gaps) for s in scenario.sources.values()
    ):
        return None
    keys = scenario.to_dict()
    for table in [keys.get("topology", {}), *keys.get("sources", {}).values()]:
        table.pop("file", None)
    keys.pop("name", None)
    ports = sorted(
        (tail, head, repr(sorted(own.items())))
        for tail, head, own in scenario.graph.edges(data="keys")
    )
    digest = hashlib.sha256(json.dumps([by, keys, ports]).encode())
    for source in scenario.sources.values():
        if isinstance(source, Replay):
            digest.update(source.loaded.digest.encode())
    return digest.hexdigest()[:32]


class Store:
    def __init__(self, folder: PathLike | None) -> None:
        self._folder = None if folder is None else make_folder(Path(folder) / "points")

    def load(self, name: str | None) -> Findings | None:
        """A stored point; None if there is none, or it is damaged or of a later format."""
        if not (self._folder and name):
            return None
        try:
            stored: Any = json.loads((self._folder / f"{name}.json").read_bytes())
            found = Findings(
                dict(stored["facts"]), dict(stored["tables"]), list(stored["warnings"])
            )
            if stored["version"] != __version__:
                found.warnings.append(
                    f"It was stored by atmsim {stored['version']}; delete it to run it again."
                )
            return found if stored["format"] == FORMAT else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def save(self, name: str | None, found: Findings) -> None:
        if self._folder and name:
            parts = {"facts": found.facts, "tables": found.tables, "warnings": found.warnings}
            stored = {"format": FORMAT, "version": __version__, **parts}
            write_text(self._folder / f"{name}.json", json.dumps(stored, default=np.generic.item))

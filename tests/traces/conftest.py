import warnings
from types import SimpleNamespace

import pytest

from atmsim import read_trace


@pytest.fixture(scope="module")
def heard(tmp_path_factory):
    """Read a text. Gives the trace, and all its warnings as one string."""
    path = tmp_path_factory.mktemp("heard") / "trace.txt"

    def call(text, **options):
        path.write_text(text, encoding="utf-8")
        with warnings.catch_warnings(record=True, action="always") as said:
            trace = read_trace(path, **options)
        return SimpleNamespace(trace=trace, said=" ".join(str(each.message) for each in said))

    return call

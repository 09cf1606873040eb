"""Files of format 1 always open, and what a release offered stays."""

import json
import re
import shutil

import pandas as pd
import pytest
from compatibility.record import HERE, fingerprint, short_fingerprint, surface

import atmsim

RELEASED = json.loads((HERE / "released.json").read_text())


def test_every_released_name_argument_flag_and_column_is_still_there_and_no_new_one_is_unrecorded():
    now = set(surface())
    # An argument that has gained a default can still be given as before.
    still_met = now | {re.sub(r" = .*\)$", ")", entry) for entry in now}
    assert now <= set(RELEASED["surface"]) <= still_met


@pytest.mark.parametrize("path", atmsim.examples(), ids=lambda path: path.name)
def test_a_shipped_scenario_has_its_fingerprint(path):
    assert short_fingerprint(path) == RELEASED["fingerprints"][path.name]


def test_a_scenario_with_every_key_of_format_1_runs_as_it_did():
    assert fingerprint(HERE / "format1/scenario.toml") == RELEASED["fingerprints"]["format 1"]


def test_a_model_file_of_format_1_opens():
    assert atmsim.describe(HERE / "format1/model.toml").mean_rate == pytest.approx(1635.1096125)


def test_a_stored_sweep_of_format_1_resumes_whole(tmp_path):
    shutil.copytree(HERE / "format1", tmp_path / "moved")
    grid = {"admission.policy": ["none", "peak"]}
    results = atmsim.sweep(tmp_path / "moved/scenario.toml", grid, out=tmp_path / "moved/sweep")
    assert results.reused == 2
    for name in "points", "ports", "connections", "calls":
        old, new = (
            pd.read_csv(folder / f"sweep/{name}.csv")
            for folder in (HERE / "format1", tmp_path / "moved")
        )
        pd.testing.assert_frame_equal(new[old.columns], old)

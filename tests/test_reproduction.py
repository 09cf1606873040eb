"""The script that reproduces the papers. The experiments themselves are too long for a test."""

import ast
import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

import atmsim

TOOLS = Path(__file__).parents[1] / "tools"
sys.path.append(str(TOOLS))
chen, claims, page = (
    importlib.import_module(f"reproduction.{name}") for name in ("chen", "claims", "page")
)
Band, Claim, Estimate = claims.Band, claims.Claim, claims.Estimate


@pytest.mark.parametrize("file", sorted(TOOLS.glob("reproduction/*.py")), ids=lambda f: f.name)
def test_only_public_names_are_used(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("atmsim")
        elif isinstance(node, ast.Import):
            assert not any(alias.name.startswith("atmsim.") for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "atmsim":
            assert node.attr in atmsim.__all__


def test_an_interval_is_students():
    assert Estimate.of([9, 10, 11]) == pytest.approx((10, 7.5159, 12.4841), abs=1e-4)
    assert Estimate.of([0, 0, 3]).low == 0
    with pytest.raises(ValueError, match="finite"):
        Estimate.of([1, np.nan])


@pytest.mark.parametrize(
    ("ends", "verdict"),
    [
        ((0.9, 1.2), "holds"),
        ((1.1, 1.3), "undecided"),
        ((0.1, 3.0), "undecided"),
        ((1.21, 1.3), "fails"),
        ((0.5, 0.7), "fails"),
    ],
)
def test_the_worst_point_decides(ends, verdict):
    found = {"here": Estimate.exact(1), "there": Estimate(sum(ends) / 2, *ends)}
    assert Claim("", "", Band(0.8, 1.2), found).verdict.value == verdict
    assert Band(0.8, 1.2).worst(found) == "there"


def test_half_is_as_far_off_as_double():
    assert claims.errors(np.array([[0.5, 0.5], [2, 2]])) == pytest.approx(np.log(2))


def test_a_reason_is_given_only_for_a_failure(tmp_path):
    section = page.Section("paper", "A paper", tmp_path, None)
    section.claims(
        Claim("first", "1", Band(1, 1), {"": Estimate.exact(1)}, why="Unwanted."),
        Claim("second", "1", Band(1, 1), {"": Estimate.exact(2)}, why=claims.PAPER + "A misprint."),
    )
    text = page.write_page(tmp_path, {"a": section.markdown()}, {"a": "A | It"}).read_text("utf-8")
    assert "**2.** The paper is in error. A misprint." in text and "Unwanted" not in text
    assert "| A | It | 1 |  | 2: the paper is in error. |" in text


def test_missing_data_is_named(tmp_path, capsys):
    section = page.Section("paper", "A paper", tmp_path, tmp_path)
    assert section.find(page.Measured("video/film.dat", "a film")) is None
    assert "video/film.dat" in section.markdown() and "video/film.dat" in capsys.readouterr().err


def test_papers_that_are_not_rerun_keep_their_sections(tmp_path):
    page.write_page(tmp_path, {"b": "## Old b", "a": "## Old a"}, {"a": "A", "b": "B"})
    text = page.write_page(tmp_path, {"a": "## New a"}, {"a": "A", "b": "B"}).read_text("utf-8")
    assert text.index("New a") < text.index("Old b") and "Old a" not in text


def test_chens_likelihood_estimators_follow_his_formulas():
    likelihood, moments = chen.estimates(100, 300)
    assert likelihood.mean(axis=0) == pytest.approx([chen.ALPHA, chen.B], rel=0.04)
    assert likelihood.var(axis=0) == pytest.approx(chen.variances(100), rel=0.25)
    assert (likelihood.var(axis=0) < moments.var(axis=0)).all()

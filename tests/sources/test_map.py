"""Markovian arrival processes."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.io import loadmat, savemat
from support import CLUSTERS, ERLANG, MMPP_A, VOICE, assert_mean, counts_of_copies, one_link

import atmsim
from atmsim import MAP, InputError
from atmsim.queueing.counts import counts_of
from atmsim.queueing.grid import SPANS, TILTS, rows_of

D0, D1 = np.array([[-5012.0, 12], [5, -805]]), np.diag([5000.0, 800])  # of MMPP_A


def loss(source, rate, buffer, count=1, **options):
    scenario = one_link(source, count=count, rate=f"{rate} cell/s", buffer=buffer)
    return atmsim.solve(scenario, workers=1, **options).ports.iloc[0]


def test_an_mmpp_written_as_a_map_solves_to_the_same_digits_and_makes_the_same_cells():
    same = MAP(d0=D0, d1=D1)
    assert same == MAP.of(MMPP_A)
    assert loss(same, 1.5e6 / 424, 500).clr == pytest.approx(7.289816e-3, rel=2e-7)
    assert loss(same, 1.5e6 / 424, 500).clr == loss(MMPP_A, 1.5e6 / 424, 500).clr
    assert loss(MAP.of(VOICE), 1.5e6 / 424, 100, 82).clr == pytest.approx(7.99666e-7, rel=1e-5)
    assert (same.times(count=100) == MMPP_A.times(count=100)).all()


def test_erlang_gaps_are_drawn_and_described():
    gaps, facts = np.diff(ERLANG.times(count=100_000)), atmsim.describe(ERLANG)
    assert stats.kstest(gaps, stats.gamma(3, scale=1 / 2400).cdf).pvalue > 1e-3
    assert (facts.gap_cv**2, facts.limiting_dispersion) == pytest.approx((1 / 3, 1 / 3))
    assert facts.gap_autocorrelation == pytest.approx(0, abs=1e-12)


def test_correlated_gaps_are_described_as_they_are_drawn():
    facts, gaps = atmsim.describe(CLUSTERS), np.diff(CLUSTERS.times(count=2_000_001))
    centred = (gaps * CLUSTERS.mean_rate - 1).reshape(100, -1) / facts.gap_cv
    assert_mean((centred**2).mean(axis=1), 1)
    assert_mean((centred[:, 1:] * centred[:, :-1]).mean(axis=1), facts.gap_autocorrelation)


def test_erlang_gaps_without_room_to_wait_lose_as_renewal_theory_says():
    """Each cell that is taken in is followed by the renewals of one cell time, which are lost."""
    lost = stats.poisson(2.4).sf(3 * np.arange(1, 20) - 1).sum()
    assert loss(ERLANG, 1000, 1).clr == pytest.approx(lost / (1 + lost), rel=1e-12)


@pytest.mark.parametrize(
    ("source", "count", "rate", "buffer"),
    [(ERLANG, 1, 1000, 3), (ERLANG, 4, 3500, 8), (CLUSTERS, 5, 1500, 15)],
)
def test_a_map_solves_as_it_simulates(source, count, rate, buffer):
    seconds = 2e5 / (count * source.mean_rate)
    scenario = one_link(
        source, count=count, rate=f"{rate} cell/s", buffer=buffer, duration=seconds, replications=10
    )
    run, exact = atmsim.run(scenario, workers=1).ports.iloc[0], loss(source, rate, buffer, count)
    assert exact.method == "exact"
    assert abs(exact.clr - run.clr) < 2 * (run.clr_high - run.clr) < 0.2 * run.clr
    assert abs(exact.mean_wait_s - run.mean_wait_s) < 2 * (run.mean_wait_high_s - run.mean_wait_s)


@pytest.mark.parametrize(
    ("source", "count", "rate", "buffer"), [(ERLANG, 4, 4000, 20), (CLUSTERS, 5, 1500, 150)]
)
def test_a_rare_loss_is_sampled_and_bounded(source, count, rate, buffer):
    exact, sampled, bound = (
        loss(source, rate, buffer, count, by=by, precision="10%")
        for by in ("solver", "sampling", "bound")
    )
    assert exact.clr < 1e-7
    assert abs(sampled.clr - exact.clr) < 2 * (sampled.clr_high - sampled.clr) < exact.clr
    assert 1 < bound.clr / exact.clr < 1000


def test_the_bounds_table_holds_for_a_large_map_too():
    large = MAP(d0=np.eye(120, k=1) - np.eye(120), d1=np.eye(120, k=-119), rate=10)
    row, column = rows_of(0.25), TILTS.searchsorted(1)
    for source in CLUSTERS, large:
        gains = np.exp(TILTS[column] / 64 * counts_of_copies(source, SPANS[row], 5000))
        assert np.exp(counts_of(source).log_moments[row, column - 24]) > gains.mean() * 0.99


def pair():
    cell = np.empty((1, 2), object)
    cell[0, 0], cell[0, 1] = D0, D1
    return cell


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("named.mat", lambda path: savemat(path, {"D0": D0, "D1": D1, "alpha": [0.5, 0.5]})),
        ("cell.mat", lambda path: savemat(path, {"MAP": pair()}, do_compression=True)),
        ("struct.mat", lambda path: savemat(path, {"fit": {"D0": D0, "D1": D1}})),
        ("sparse.mat", lambda path: savemat(path, {"d0": sparse.csc_array(D0), "d1": D1})),
        ("named.npz", lambda path: np.savez_compressed(path, D0=D0, D1=D1.astype(int))),
        ("in_order.npz", lambda path: np.savez(path, D0, D1)),
        ("stacked.npz", lambda path: np.savez(path, map=[D0, D1])),
    ],
)
def test_matrices_are_read_as_other_tools_save_them(tmp_path, name, save):
    save(tmp_path / name)
    assert MAP(file=tmp_path / name) == MAP(d0=D0, d1=D1)
    assert atmsim.describe(tmp_path / name).mean_rate == pytest.approx(MMPP_A.mean_rate)


def test_a_model_is_written_as_d0_and_d1_and_used_in_a_scenario(cli, tmp_path):
    (tmp_path / "voice.toml").write_text(
        'model = "ipp"\nmean_on = 0.5\nmean_off = 2\nmean_gap = 0.1'
    )
    for _ in range(2):
        assert cli("describe", "voice.toml", "--matrices", "voice.mat").status == 0
    saved = loadmat("voice.mat")
    assert (saved["D0"].tolist(), saved["D1"].tolist()) == (
        [[-12, 2], [0.5, -0.5]],
        [[10, 0], [0, 0]],
    )
    assert loss({"model": "map", "file": "voice.mat", "rate": 4}, 8, 5).clr == pytest.approx(
        loss(atmsim.IPP(mean_on=0.25, mean_off=1, mean_gap=0.05), 8, 5).clr
    )
    savemat("theirs.mat", {"D0": D0, "D1": D1})
    assert "--force" in cli("describe", "voice.toml", "--matrices", "theirs.mat").err
    assert "is an input" in cli("describe", "voice.mat", "--matrices", "voice.mat").err


@pytest.mark.parametrize(
    ("d0", "d1", "expected"),
    [
        (D1, D0, "d1: row 1, column 1 is -5012.*swapped"),
        ([[-1, -2], [1, -2]], [[3, 0], [0, 1]], "d0: row 1, column 2 is -2"),
        (D0, D1 * 1.01, "d0: row 1, column 1 is -5012, but should be -5062"),
        (D0, [[5000, 0]], "d1: has 1 rows"),
        ([[-1, 0], [0]], D1, "d0: row 2 has 1 entries"),
        ([[-1, 0], [0, -2]], [[1, 0], [0, 2]], "states 1 and 2 never reach each other"),
        ([[-1, 1], [1, -1]], [[0, 0], [0, 0]], "d1: .*no cell comes"),
        (D0, [[5000, 0], [0, np.nan]], r"d1\D+2\D+2.*nan"),
        ([], [], "d0: has 0 rows"),
    ],
)
def test_matrices_that_are_no_map_are_refused_by_the_entry(d0, d1, expected):
    with pytest.raises(InputError, match=expected):
        MAP(d0=d0, d1=d1)


@pytest.mark.parametrize(
    ("save", "expected"),
    [
        (lambda path: np.savez(path, D0=D0), "holds no D0 and D1, among: D0"),
        (lambda path: np.savez(path, D0=pair(), D1=D1), "not a sound .npz"),
        (lambda path: np.savez(path, D0=D0 * 1j, D1=D1), "d0: is not a matrix of real numbers"),
        (lambda path: np.savez(path, a=[D0, D1], b=[D0, D1]), "several MAPs, among: a, b"),
        (lambda path: path.write_text("D0 = [1 2]"), "is no .npz file"),
    ],
)
def test_files_that_hold_no_map_are_named(tmp_path, save, expected):
    save(tmp_path / "m.npz")
    with pytest.raises(InputError, match=f"m.npz.*{expected}"):
        MAP(file=tmp_path / "m.npz")

"""Panels and holes: what is held out, and which method that chooses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from sklearn.datasets import load_sample_image
from sklearn.impute import KNNImputer

from pymanopt_continuation import LowRankImputer, complete_matrix
from pymanopt_continuation.applications.completion import contest
from pymanopt_continuation.applications.completion.entries import Entries
from pymanopt_continuation.applications.completion.holdout import has_holes, splits


def scattered(shape, share, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def blocks(shape, side, count, seed=0):
    gaps, rng = np.zeros(shape, bool), np.random.default_rng(seed)
    for i, j in rng.integers(np.subtract(shape, side), size=(count, 2)):
        gaps[i : i + side, j : j + side] = True
    return gaps


def dropout(shape, seed=0):
    gaps, rng = np.zeros(shape, bool), np.random.default_rng(seed)
    for j in rng.choice(shape[1], shape[1] // 3, replace=False):
        gaps[-rng.integers(1, shape[0] // 3 + 1) :, j] = True
    return gaps


def entries_of(gaps):
    return Entries.of_dense(np.where(gaps, np.nan, 1.0))


def held_masks(gaps):
    drawn = splits(entries_of(gaps), np.random.default_rng(1))
    return [split.held.dense(0.0) > 0 for split in drawn]


def rmse(filled, full, gaps, unit=1):
    return np.sqrt(np.mean(((filled - full) / unit)[gaps] ** 2))


def share_in_squares(mask, side):
    return ndimage.binary_opening(mask, np.ones((side, side))).sum() / mask.sum()


@pytest.mark.parametrize(
    "gaps",
    [
        blocks((90, 120), 9, 8),
        dropout((16, 60)),
        scattered((40, 30), 0.5),
        scattered((300, 300), 0.97),
        np.zeros((1, 2), bool),
        np.array([[False, True], [True, False]]),
        np.arange(50)[:, None] > [3, 99],
    ],
)
def test_a_split_parts_the_entries(gaps):
    for training, held, weights in splits(entries_of(gaps), np.random.default_rng(0)):
        assert len(training.values) and len(held.values)
        assert weights.mean() == pytest.approx(1) and weights.min() > 0
        assert_array_equal(training.dense(0.0) + held.dense(0.0), ~gaps)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [2, 40])
def test_even_a_few_holes_are_held_out_with_their_share(count, seed):
    holes = blocks((500, 500), 20, count)
    gaps = holes | scattered((500, 500), 0.1)
    [(_, held, weights)] = splits(entries_of(gaps), np.random.default_rng(seed))
    assert len(weights) == pytest.approx(0.1 * np.sum(~gaps), rel=0.2)
    density = ndimage.uniform_filter(held.dense(0.0), 7)[held.rows, held.cols]
    share = np.average(density > 0.45, weights=weights)
    assert 1 / 2.5 < share / (holes.sum() / gaps.sum()) < 2.5


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_scattered_gaps_give_a_scattered_sample(share):
    held = held_masks(scattered((300, 300), share))[0]
    assert share_in_squares(held, 3) < 0.01
    assert held.any(axis=1).mean() > 0.8


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_the_ends_of_other_series_are_held_out(turn):
    gaps = dropout((30, 600))
    held = sum(turn(mask).astype(int) for mask in held_masks(turn(gaps)))
    assert held[-3:][~gaps[-3:]].mean() > 1.5 * held[:-10].mean()


def test_a_few_gaps_do_not_empty_their_rows():
    gaps = np.zeros((200, 20), bool)
    gaps[-2:, 0] = True
    assert all(mask[-2:].mean() < 0.5 for mask in held_masks(gaps))


@pytest.mark.parametrize(
    ("gaps", "expected"),
    [
        (blocks((90, 120), 4, 30), True),
        (blocks((90, 120), 9, 8) | scattered((90, 120), 0.05), True),
        (dropout((9, 200)), True),
        (dropout((9, 200)).T, True),
        (scattered((100, 80), 0.3), False),
        (scattered((500, 6), [0.4, 0, 0, 0, 0, 0]), False),
        (scattered((100, 80), np.random.default_rng(1).random((100, 1))), False),
        (np.zeros((5, 1), bool), False),
    ],
)
def test_holes_are_runs_and_not_uneven_shares(gaps, expected):
    assert has_holes(entries_of(gaps)) == expected


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_growing_panel_whose_series_end_early(noise, turn):
    rng, gaps = np.random.default_rng(5), turn(dropout((18, 50)))
    exact = np.geomspace(1, 3, 18)[:, None] * rng.lognormal(5, 1.5, 50)
    full = turn(exact * (1 + noise * rng.normal(size=exact.shape)))
    filled = complete_matrix(np.where(gaps, np.nan, full)).fill()
    assert rmse(filled, turn(exact), gaps, full.std(axis=0)) < 6 * noise + 1e-3


@pytest.mark.parametrize("make", [complete_matrix, LowRankImputer])
def test_the_level_of_a_series_that_ends_early_is_not_its_mean(make):
    rng, gaps = np.random.default_rng(0), dropout((12, 70))
    units = 10.0 ** rng.integers(-3, 4, 70)
    full = (np.arange(12.0)[:, None] ** 2 + 1e4 * rng.normal(size=70)) * units
    data = np.where(gaps, np.nan, full)
    if make is complete_matrix:
        filled = complete_matrix(data, standardize=True).fill()
    else:
        filled = LowRankImputer(standardize=True).fit_transform(data)
    assert_allclose(filled / units, full / units, atol=0.01)


def test_holes_in_an_image():
    image = load_sample_image("china.jpg").mean(axis=2)[::5, ::5]
    gaps = blocks(image.shape, 9, 12)
    data = np.where(gaps, np.nan, image)
    result = complete_matrix(data)
    error = rmse(result.fill(), image, gaps)
    assert error < 1.05 * rmse(KNNImputer().fit_transform(data), image, gaps)
    curve = result.validation_curve
    assert 2 / 3 < curve.error[curve.best] / error < 3 / 2


@pytest.mark.parametrize("standardize", [False, True])
def test_the_curve_estimates_the_error_in_holes(standardize):
    noise = np.random.default_rng(0).normal(size=(90, 80))
    field = ndimage.gaussian_filter(noise, 2) + 0.01 * noise
    errors = []
    for gaps in (blocks(field.shape, 10, 7), scattered(field.shape, 0.1)):
        result = complete_matrix(np.where(gaps, np.nan, field), standardize=standardize)
        errors.append(rmse(result.fill(), field, gaps))
        curve = result.validation_curve
        assert 2 / 3 < curve.error[curve.best] / errors[-1] < 3 / 2
    assert errors[0] > 4 * errors[1]


def test_an_exact_matrix_with_a_hole_keeps_its_rank():
    rng, gaps = np.random.default_rng(0), blocks((60, 50), 12, 3)
    full = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 50))
    result = complete_matrix(np.where(gaps, np.nan, full))
    assert result.rank == 3
    assert_allclose(result.fill(), full, atol=1e-6)


@pytest.mark.parametrize("shape", [(300, 8), (5000, 20)])
def test_a_given_rank_leaves_the_row_offsets_free(shape):
    rng, gaps = np.random.default_rng(2), scattered(shape, 0.15)
    full = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    full += 4 * rng.normal(size=(shape[0], 1))
    data = np.where(gaps, np.nan, full + 0.05 * rng.normal(size=shape))
    result = complete_matrix(data, 2)
    assert not result.standardized
    assert np.median(np.abs(result.fill() - full)[gaps]) < 0.05


def test_units_do_not_matter_in_a_narrow_table_with_holes():
    rng, gaps = np.random.default_rng(0), dropout((60, 9))
    data = np.where(gaps, np.nan, rng.normal(size=(60, 9)).cumsum(axis=0))
    units = 10.0 ** rng.integers(-6, 7, 9)
    plain, mixed = (complete_matrix(x).fill() for x in (data, (data + 50) * units))
    assert_allclose(mixed / units - 50, plain, atol=1e-4)


def test_a_loser_is_fitted_once_and_on_a_sample(monkeypatch):
    fits, fit_by = [], contest.fit_by

    def counted(method, entries, *rest):
        fits.append((method.__name__, entries.shape[0]))
        return fit_by(method, entries, *rest)

    monkeypatch.setattr(contest, "fit_by", counted)
    rng, gaps = np.random.default_rng(0), dropout((6000, 40))
    full = rng.normal(size=(6000, 2)) @ rng.normal(size=(2, 40))
    full += 0.1 * rng.normal(size=full.shape)
    complete_matrix(np.where(gaps, np.nan, full * 10.0 ** rng.integers(-3, 4, 40)))
    assert [name for name, _ in fits].count("one_scale") == 1
    assert max(rows for _, rows in fits) < 1000


def triangle(n, seed):
    rng = np.random.default_rng(seed)
    paid = 1 - np.exp(-np.linspace(0.2, 3, n))
    full = np.outer(1e5 * np.geomspace(1, 3, n) * rng.lognormal(0, 0.2, n), paid)
    return full, np.add.outer(range(n), range(n)) >= n


@pytest.mark.parametrize(("n", "noise"), [(12, 0), (24, 0), (18, 0.02)])
def test_run_off_triangles(n, noise):
    errors = []
    for seed in range(5):
        full, gaps = triangle(n, seed)
        noisy = full * (1 + noise * np.random.default_rng(9).normal(size=full.shape))
        filled = complete_matrix(np.where(gaps, np.nan, noisy)).fill()
        errors.append(rmse(filled, full, gaps, full))
    # About one draw in twenty chooses offsets or a spurious component.
    assert sorted(errors)[-2] < 4 * noise + 1e-3
    assert max(errors) < 0.3


@pytest.mark.parametrize("seed", range(6, 10))
def test_a_final_fit_does_not_run_away_in_a_hole(seed):
    full, gaps = triangle(30, seed)
    noisy = full * (1 + 0.03 * np.random.default_rng(seed).normal(size=full.shape))
    data = np.where(gaps, np.nan, noisy)
    result = complete_matrix(data, standardize=True, random_state=seed)
    assert rmse(result.fill(), full, gaps) < rmse(np.nanmean(data, 0), full, gaps)
    curve = result.validation_curve
    assert curve.shrinkage[curve.best] == result.shrinkage


def test_what_is_held_out_of_a_triangle_can_be_predicted():
    entries = entries_of(triangle(20, 0)[1])
    drawn = list(splits(entries, np.random.default_rng(0)))
    for training, held, _ in drawn:
        assert len(np.unique(np.concatenate(training.blocks()))) == 1
        assert len(held.values) <= 0.2 * len(entries.values)
    # Most real gaps lie in the poor rows and columns, so those are tested too.
    assert any(max(held.rows.max(), held.cols.max()) >= 14 for _, held, _ in drawn)


def test_the_settings_of_a_fit_without_offsets_can_be_given_back():
    full, gaps = triangle(18, 0)
    noisy = full * (1 + 0.02 * np.random.default_rng(9).normal(size=full.shape))
    data = np.where(gaps, np.nan, noisy)
    first = complete_matrix(data, 1)
    assert not first.column_offsets.any()
    again = complete_matrix(
        data,
        first.rank,
        shrinkage=first.shrinkage,
        standardize=first.standardized,
        offsets=first.column_offsets.any(),
    )
    assert_allclose(again.fill(), first.fill(), rtol=0.02)


@pytest.mark.parametrize("rank", [None, 0])
@pytest.mark.parametrize("n", [10, 30])
def test_a_triangle_of_row_and_column_effects(n, rank):
    gaps, rng = triangle(n, 0)[1], np.random.default_rng(n)
    full = np.add.outer(rng.normal(50, 10, n), np.linspace(0, 15, n))
    filled = complete_matrix(np.where(gaps, np.nan, full), rank).fill()
    assert rmse(filled, full, gaps) < 0.02


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("m", [1, 3, 9])
def test_a_split_that_leaves_one_row_or_column(m, seed):
    data = np.random.default_rng(seed).normal(size=(m, 2))
    data[1:, 1] = np.nan
    filled = complete_matrix(data, standardize=True, random_state=seed).fill()
    assert_allclose(filled[:, 1], data[0, 1], atol=1e-3)

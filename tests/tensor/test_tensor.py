import numpy as np
import pytest
from numpy.testing import assert_allclose

from dre_tt import LowRank
from dre_tt.tensor import collect
from dre_tt.tensor.truncate import SLICE_FACTOR, GainMeasure, truncate
from dre_tt.tensor.tucker import SymmetricTucker

rng = np.random.default_rng(0)


def slices_of(tensor):
    return np.einsum("js,sab,ia,kb->jik", tensor.time, tensor.core, tensor.basis, tensor.basis, optimize=True)


def random_tucker(times=6, n=7, ranks=(3, 4)):
    core = rng.standard_normal((ranks[0], ranks[1], ranks[1]))
    time, basis = rng.standard_normal((times, ranks[0])), rng.standard_normal((n, ranks[1]))
    return SymmetricTucker(time, core + core.swapaxes(1, 2), basis)


def gramians(count, size=40):
    """Smooth in time, with decaying singular values, and shrinking towards the end."""
    sums = np.add.outer(*[np.geomspace(1, 100, size)] * 2)
    return -np.expm1(-np.linspace(2, 0.001, count)[:, None, None] * sums) / sums


def relative(errors, values):
    return (np.linalg.norm(errors, axis=(1, 2)) / np.linalg.norm(values, axis=(1, 2))).max()


def test_difference_norms_and_singular_values_match_the_full_tensor():
    a, b = random_tucker(), random_tucker(ranks=(2, 2))
    whole = slices_of(a) - slices_of(b)
    assert_allclose((a - b).slice_norms(), np.linalg.norm(whole, axis=(1, 2)))
    in_time, in_space = (a - b).singular_values()
    assert_allclose(in_time, np.linalg.svd(whole.reshape(6, -1))[1][:5])
    assert_allclose(in_space, np.linalg.svd(whole.reshape(-1, 7))[1][:6])


def test_tensor_train_round_trip():
    tensor = random_tucker()
    assert_allclose(slices_of(SymmetricTucker.from_tt(tensor.to_tt())), slices_of(tensor), atol=1e-11)


@pytest.mark.parametrize("rtol, order", [(1e-3, 2), (1e-6, 2), (1e-8, 2), (1e-9, 2), (1e-10, 1)])
def test_truncation_bounds_every_slice_and_each_row_of_its_view(rtol, order):
    """A second difference is up to 440,000 times smaller than its slice, so forming a slice rounds it by 1e-10."""
    slices = gramians(80)
    measure = GainMeasure(np.diff(np.eye(40), order, axis=0)[[5, 20]], np.eye(40), np.zeros((2, 40)))
    tensor, reported = truncate(np.eye(80), slices, rtol, measure)
    errors = slices_of(tensor) - slices
    actual = relative(*(measure.linear(stack).reshape(160, 1, 40) for stack in (errors, slices)))
    assert actual <= rtol and reported <= rtol
    assert actual == pytest.approx(reported, rel=0.01)
    assert relative(errors, slices) <= SLICE_FACTOR * rtol
    assert tensor.ranks[0] < 30 and tensor.ranks[1] < 30


def test_folding_a_long_sequence_keeps_the_tolerance(monkeypatch):
    monkeypatch.setattr(collect, "MOST_SLICES", 30)
    slices = gramians(200)
    pieces = (collect.Piece(np.ones((1, 1)), X[None]) for X in slices[::-1])
    tensor, _ = collect.collect(pieces, 1e-7, GainMeasure(np.eye(40)[:1], np.eye(40), np.zeros((1, 40))))
    assert relative(slices_of(tensor) - slices, slices) <= SLICE_FACTOR * 1e-7


@pytest.mark.parametrize("count", [1, collect.LONGEST_RUN, 2 * collect.LONGEST_RUN + 7])
def test_single_slices_are_collected_in_order_and_within_the_reported_error(count):
    slices, measure = gramians(count), GainMeasure(np.eye(40)[:1], np.eye(40), np.zeros((1, 40)))
    tensor, reported = collect.collect_slices(iter(slices[::-1]), 1e-7, measure)
    errors = slices_of(tensor) - slices
    assert relative(measure.linear(errors), measure.linear(slices)) <= reported <= 1.1e-7
    assert relative(errors, slices) <= SLICE_FACTOR * 1e-7


def test_low_rank_matrix_from_blocks_behaves_like_the_array():
    whole = 1 / np.add.outer(np.arange(1.0, 101), np.arange(60.0))
    matrix = LowRank.from_blocks(np.split(whole, 10), 1e-10)
    assert matrix.shape == whole.shape and matrix.rank < 20
    for index in (3, -1, np.s_[2:5], np.s_[:, 7], np.s_[4, 7], np.s_[1:3, 5:9]):
        assert_allclose(matrix[index], whole[index], atol=1e-9)
    assert_allclose(matrix - whole, 0, atol=1e-9)
    assert_allclose(matrix.singular_values()[:5], np.linalg.svd(whole)[1][:5])

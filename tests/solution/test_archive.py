import os
import zipfile

import numpy as np
import pytest

import dre_tt as dre

from references import gains, general_problem

SOLUTION = dre.solve(general_problem(), steps=10)


@pytest.fixture
def saved(tmp_path):
    SOLUTION.save(tmp_path / "solution.npz")
    return tmp_path / "solution.npz"


def test_round_trip_is_exact(saved):
    again = dre.load(saved)
    assert np.array_equal(gains(again), gains(SOLUTION)) and again.report == SOLUTION.report
    with np.load(saved, allow_pickle=False) as plain:
        assert all(plain[name].dtype != object for name in plain)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 5}, "version is 5.*upgrade"),
        ({"core": None}, "lacks 'core'"),
        ({"basis": np.ones((3, 3))}, "do not fit"),
        ({"report": "{"}, "damaged"),
        ({"A_indices": np.full(64, 99)}, "damaged"),
        ({"R": np.array([{}])}, "pickled"),
        ({"times": np.zeros(11)}, "times runs"),
    ],
)
def test_altered_file_is_refused(saved, changes, message):
    with np.load(saved) as plain:
        arrays = {name: value for name, value in (dict(plain) | changes).items() if value is not None}
    np.savez(saved, **arrays)
    with pytest.raises(dre.InputError, match=f"solution.npz.*{message}"):
        dre.load(saved)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-200], lambda data: b"", lambda data: data[:1500] + b"?" * 8 + data[1508:]]
)
def test_damaged_bytes_are_refused(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(dre.InputError, match=r"solution\.npz is damaged"):
        dre.load(saved)


def test_absurd_header_is_refused_before_allocating(saved):
    with zipfile.ZipFile(saved, "w") as archive, archive.open("format_version.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)})
    with pytest.raises(dre.InputError, match="declared shape"):
        dre.load(saved)


@pytest.mark.parametrize(
    ("failure", "raised"), [(OSError(28, "No space left"), dre.InputError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_failed_save_leaves_the_old_file_whole(saved, monkeypatch, failure, raised):
    def fail(file, **arrays):
        file.write(b"half")
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(raised):
        SOLUTION.save(saved)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == [saved.name]


def test_compact_file_leaves_out_the_tensor_and_gives_the_same(tmp_path):
    solution = dre.solve(dre.models.heat(13).problem, steps=50, rtol=1e-4)
    solution.save(tmp_path / "compact.npz", compact=True)
    with np.load(tmp_path / "compact.npz") as file:
        assert "core" not in file
    loaded = dre.load(tmp_path / "compact.npz")
    assert np.array_equal(loaded.gain(1.2345), solution.gain(1.2345))
    assert np.allclose(loaded.matrix(9.8), solution.matrix(9.8), rtol=1e-9, atol=0)

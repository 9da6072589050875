"""Files as engineers save and type them are read right, or their trouble is named."""

import bz2
import gzip
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_writers import (
    SYSTEM,
    A,
    B,
    C,
    E,
    as_bytes,
    harwell,
    market,
    mat,
    mat_object,
    octave,
    saved,
    table,
    tarred,
    triplets,
    workbook,
    zipped,
)
from numpy.testing import assert_allclose

import dre_tt as dre
from dre_tt.cli import main

from references import full

MARKET = {f"download/rig/rig.{name}.mtx": market(matrix) for name, matrix in SYSTEM.items()}
ROWS = sp.csr_array(A)
PARTS = {"A_data": ROWS.data, "A_indices": ROWS.indices, "A_indptr": ROWS.indptr, "A_shape": ROWS.shape}
OTHERS = {"B": B, "C": C, "E": E}


def read(folder, files, **overrides):
    """A file called model.* is read alone. Others take the place of the clean file with the same first letter."""
    alone = [name for name in files if name.startswith("model.")]
    firsts = {name[0].replace("m", "E") for name in files}
    clean = {f"{name}.csv": table(matrix) for name, matrix in SYSTEM.items() if not alone and name not in firsts}
    for name, content in (clean | files).items():
        (folder / name).write_bytes(as_bytes(content))
    return dre.read_problem(folder / "".join(alone), t_final=1, **overrides)


def assert_system(problem):
    for name, matrix in SYSTEM.items():
        assert_allclose(getattr(full(problem), name), matrix, err_msg=name)


READ = {
    "mass.csv": {"mass.csv": table(E)},
    "decorated name": {"E_matrix.txt": table(E, " ")},
    "notes beside": {"README.txt": "Matrices of rig 2, in SI units.\n"},
    "D exponents": {"A.mtx": market(A, number=lambda x: f"{x:+.6E}".replace("E", "D"))},
    "bare exponents": {"A.mtx": market(A, number=lambda x: f"{x * 100:.2f}-002")},
    "both triangles": {"E.mtx": market(E, "real symmetric")},
    "upper triangle": {"E.mtx": market(np.triu(E), "real symmetric")},
    "decimals as integers": {"A.mtx.bz2": bz2.compress(market(A, "integer general").encode())},
    "array in rows of five": {"A.mtx": "%%MatrixMarket matrix array real general\n5 5\n" + table(A.T, " ")},
    "counted columns": {"A.csv": "0,1,2,3,4\n" + table(A)},
    "counted rows": {"C.csv": table(np.c_[1:3, C])},
    "counted both": {"A.csv": table(np.vstack([np.arange(6), np.c_[1:6, A]]))},
    "pandas' floats": {"C.csv": "0,1,2,3,4\n" + table(C, number=str)},
    "a named count": {"B.csv": "state,u1,u2\n" + table(np.c_[1:6, B])},
    "triplets": {"A.txt": triplets(A), "B.txt": "i j v\n" + triplets(B), "C.txt": triplets(C)},
    "triplets from zero": {"A.csv": "row,col,value\n" + triplets(A, 0, ",")},
    "triplets with a size line": {"A.dat": f"5 5 {np.count_nonzero(A)}\n" + triplets(A)},
    "-ascii": {"A.mat": table(A, " ", "{:16.7e}".format)},
    "Harwell-Boeing": {"A.rua": harwell(A), "B.rra": harwell(B, "RRA"), "E.rsa": harwell(np.tril(E), "RSA")},
    "Octave": {"model.txt": octave({"note": "rig", "sys": SYSTEM | {"A": sp.csc_array(A)}, "R": 1})},
    "workbook": {"model.xlsx": workbook(SYSTEM | {"C": [["Outputs"], [], *([None, *row] for row in C)], "x": ["hi"]})},
    "zip": {"model.zip": zipped(MARKET | {"__MACOSX/download/rig/._rig.A.mtx": "\0", "download/LICENSE": "Free."})},
    "tar": {"model.tgz": tarred(MARKET)},
    "one file in a zip": {"model.zip": zipped({"rig.mat": mat(SYSTEM)})},
    "packed mat": {"model.mat.gz": gzip.compress(mat(SYSTEM))},
    "sparse parts": {"model.npz": saved(np.savez, **PARTS, **OTHERS, A_format="csr")},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", READ)
def test_read_like_the_clean_files(kind, tmp_path):
    assert_system(read(tmp_path, READ[kind]))
    assert {path.name for path in tmp_path.iterdir()} <= {*READ[kind], *(f"{name}.csv" for name in SYSTEM)}


@pytest.mark.parametrize(
    ("files", "named"),
    [
        ({"E (1).csv": table(E)}, r"E \(1\).csv"),
        ({"inertia": table(E)}, "left aside: inertia"),
        ({"model.mat": mat({"A": A, "B": B, "Mc": E})}, "left aside: Mc"),
        ({"model.mat": mat({"A": A, "B": B, "more": {"deep": {"E": E}}})}, "more.deep.E"),
        ({"model.xlsx": workbook({"A": A, "B": B, "Sheet 3": E})}, "Sheet 3"),
        ({"model.npz": saved(np.savez, **PARTS, **OTHERS)}, "A_indptr"),
        ({"B.csv": table(np.c_[1:6, B])}, "B.csv.*counts the rows"),
        ({"C.csv": "1,2,3,4,5\n" + table(C)}, "C.csv.*counts the columns"),
        ({"model.zip": zipped({"A.txt": "1 1 -1\n2 2 -2\n3 3 -3", "B.txt": "1\n0\n0"})}, "A.txt.*triplets"),
    ],
)
def test_what_is_in_doubt_is_named(files, named, tmp_path):
    with pytest.warns(dre.Notice, match=named):
        read(tmp_path, files)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"E.mtx": market(A, "real symmetric")}, "E.mtx.*triangles that differ"),
        ({"A.mtx": market(A).rsplit("\n", 2)[0]}, "A.mtx.*declares 14 entries, but it holds 13"),
        ({"C.csv": "pi,pi/2,1,0,0\n" + table(C)}, "C.csv.*'pi'"),
        ({"C.csv": "1.0f,0.0f,1.0f,0.0f,0.0f\n" + table(C)}, "C.csv.*'1.0f'"),
        ({"model.mat": mat(SYSTEM, format="4")[:-205]}, "cut short"),
        ({"model.mat": mat(SYSTEM) + mat_object("R")}, "R is a MATLAB object"),
        ({"model.mat": octave(SYSTEM)[:-30]}, "cut short"),
        ({"model.tar": tarred(MARKET, "w")[:3072]}, "cut short"),
        ({"model.xlsx": workbook(SYSTEM | {"C": [*C, ["=1+1"] * 5]})}, "sheet C, the cell A3 has a formula"),
    ],
)
def test_what_would_be_misread_is_refused(files, message, tmp_path):
    with pytest.raises(dre.InputError, match=message):
        read(tmp_path, files)


@pytest.mark.filterwarnings("error")
def test_overrides_name_variables_and_files(tmp_path):
    (tmp_path / "sensors.csv").write_text(table(C))
    files = {"model.mat": mat({"plant": A, "B": B, "M": E})}
    assert_system(read(tmp_path, files, A="plant", E="M", C=tmp_path / "sensors.csv"))
    with pytest.raises(dre.InputError, match="E is 'Mc', which is no file, nor one of plant, B, M"):
        read(tmp_path, files, E="Mc")


def test_an_empty_array_means_the_default(tmp_path):
    assert_allclose(full(read(tmp_path, {"E.mtx": "%%MatrixMarket matrix array real general\n0 0\n"})).E, np.eye(5))


@pytest.mark.parametrize("name", ["A.csv.gz", "model.zip", "model.tgz"])
def test_unpacking_is_bounded(name, tmp_path, monkeypatch):
    monkeypatch.setattr("dre_tt.io.formats.entry.MOST_BYTES", 1e6)
    files = {"A.csv": "0,0\n" * 2_000_000, "B.csv": "1"}
    pack = {"gz": lambda files: gzip.compress(files["A.csv"].encode()), "zip": zipped, "tgz": tarred}
    with pytest.raises(dre.InputError, match="over 1 MB"):
        read(tmp_path, {name: pack[name.rpartition(".")[2]](files)})


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("A.csv", "x1,x2,x3,x4,x5\n" + table(A)),
        ("A.txt", triplets(A)),
        ("A.mtx", market(A)),
        ("E.mtx", "%%MatrixMarket matrix array real symmetric\n5 5\n" + table(E[np.triu_indices(5)][:, None])),
        ("A.rua", harwell(A)),
        ("model.txt", octave({"sys": SYSTEM | {"A": sp.csc_array(A)}, "R": 1})),
        ("model.mat", mat(SYSTEM, format="4")),
        ("model.mat", mat(SYSTEM | {"A": sp.csc_array(A)})),
        ("model.npz", saved(np.savez, **PARTS, **OTHERS)),
        ("model.tar", tarred(MARKET, "w")[:5000]),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_a_mutated_file_gives_a_problem_or_an_input_error(name, content, tmp_path):
    rng, outcomes = np.random.default_rng(len(content)), set()
    pieces = [b"", b"0", b"-", b"e99", b"999999999", b"\n", b" ", b",", b"%", b"#", b"\0", b"\xff", b"nan", b"."]
    for _ in range(80):
        data = bytearray(as_bytes(content))
        for place in rng.integers(len(data), size=rng.integers(1, 4)):
            piece = pieces[rng.integers(len(pieces))]
            data[place : place + rng.choice([0, len(piece), len(piece), 7])] = piece
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                outcomes.add(type(read(tmp_path, {name: bytes(data)})))
            except dre.InputError:
                outcomes.add(dre.InputError)
    assert dre.InputError in outcomes <= {dre.InputError, dre.Problem}


def test_samples_in_a_file_are_solved_from_the_command_line(tmp_path):
    times, A = [0.0, 1, 3], np.array([[[0, 1], [-j, -1]] for j in range(3)], float)
    scipy.io.savemat(tmp_path / "turning.mat", {"A": np.moveaxis(A, 0, 2), "B": [[0.0], [1]], "t": times})
    assert main(["solve", str(tmp_path / "turning.mat"), "-o", str(tmp_path / "s.npz")]) == 0
    expected = dre.solve(dre.Problem(dre.Sampled(times, A), [0, 1], t_final=3))
    assert dre.load(tmp_path / "s.npz").gain(0.7) == pytest.approx(expected.gain(0.7))
    scipy.io.savemat(tmp_path / "turning.mat", {"A": np.moveaxis(A, 0, 2), "B": [[0.0], [1]], "t_final": 3})
    with pytest.raises(dre.InputError, match="3 samples.*vector t"):
        dre.read_problem(tmp_path / "turning.mat")

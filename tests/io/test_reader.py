import gzip

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

import dre_tt as dre

from references import full

MODEL = {
    "A": sp.csc_array([[-2.5, 1, 0], [0.25, -2, 1], [0, 1, -1e-3]]),
    "E": sp.csc_array([[2, 0.5, 0], [0.5, 2, 0], [0, 0, 1]]),
    "B": np.array([[1.5], [0], [-2]]),
    "C": np.array([[1, 0, 0.5], [0, 3, 0]]),
    "R": np.array([[0.5]]),
    "t_final": np.array([[2.0]]),
}
DENSE = {name: value.toarray() if sp.issparse(value) else value for name, value in MODEL.items()}


def assert_model(problem, **changes):
    for name, value in (DENSE | changes).items():
        assert_allclose(getattr(full(problem), name), value, err_msg=name)


def mat(variables=MODEL, **options):
    def write(folder):
        scipy.io.savemat(folder / "model.mat", variables, **options)
        return folder / "model.mat"

    return write


def mat73(group="/"):
    def write(folder):
        with h5py.File(folder / "model.mat", "w", userblock_size=512) as file:
            parent = file.require_group(group)
            parent.attrs["MATLAB_class"] = np.bytes_("struct")
            for name, value in MODEL.items():
                if sp.issparse(value):
                    item = parent.create_group(name)
                    item["data"], item["ir"], item["jc"] = (
                        value.data,
                        value.indices.astype("u8"),
                        value.indptr.astype("u8"),
                    )
                    item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                else:
                    item = parent.create_dataset(name, data=value.T)
                item.attrs["MATLAB_class"] = np.bytes_("double")
        with open(folder / "model.mat", "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
        return folder / "model.mat"

    return write


def npz(folder):
    np.savez_compressed(folder / "model.npz", **DENSE)
    return folder / "model.npz"


def market(pattern, result="", opener=open):
    def write(folder):
        for name, value in MODEL.items():
            with opener(folder / pattern.format(name), "wb") as file:
                scipy.io.mmwrite(file, value, symmetry="symmetric" if name == "E" else "general")
        return folder / result

    return write


def text(suffix, **options):
    def write(folder):
        for name, value in DENSE.items():
            np.savetxt(folder / f"{name.lower()}{suffix}", value, **options)
        return folder

    return write


def numpy_files(folder):
    for name, value in MODEL.items():
        (sp.save_npz if sp.issparse(value) else np.save)(folder / name, value)
    return folder


FORMATS = {
    "mat 4": mat(format="4"),
    "mat 6": mat(),
    "mat 7": mat(do_compression=True),
    "mat 7.3": mat73(),
    "struct": mat({"sys": MODEL}),
    "struct 7.3": mat73("sys"),
    "lower case": mat({k.lower(): v for k, v in MODEL.items()}),
    "npz": npz,
    "market": market("{}.mtx"),
    "market gzip": market("model_{}.mtx.gz", opener=gzip.open),
    "set by member": market("rail.{}", "rail.B"),
    "set by stem": market("rail_c60.{}", "rail_c60"),
    "csv": text(".csv", delimiter=","),
    "whitespace": text(".txt"),
    "npy": numpy_files,
}


@pytest.mark.parametrize("kind", FORMATS)
def test_round_trip(kind, tmp_path):
    path = FORMATS[kind](tmp_path)
    assert_model(dre.read_problem(path))
    assert_model(dre.read_problem(str(path), R=4, t_final=3), R=4, t_final=3)


@pytest.mark.parametrize("kind", FORMATS)
def test_damaged_file_is_named(kind, tmp_path):
    path = FORMATS[kind](tmp_path)
    victim = max(tmp_path.iterdir(), key=lambda file: file.stat().st_size)
    victim.write_bytes(victim.read_bytes()[: victim.stat().st_size * 11 // 20])
    with pytest.raises(dre.InputError, match=tmp_path.name):
        dre.read_problem(path)


def with_C(folder, data):
    text(".csv", delimiter=",")(folder)
    (folder / "c.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return folder


@pytest.mark.parametrize(
    "data",
    [
        "\ufeff1,0,0.5\r\n0,3,0\r\n",
        "1;0;0,5\n0;3;0",
        "1\t0\t0,5\n0\t3\t0".encode("utf-16"),
        "x1,x2,x3\n1,0,0.5\n0,3,0",
        "Output matrix, rev 2\n\nT1;T2;T3\n1;0;0,5\n;;\n0;3;0\n\n",
        '"1","0","0,5"\n"0","3","0"',
        "1, 0, 0.5,\n0, 3, 0,",
        "Größe in °C\n1 0 5e-1\n0 3 0".encode("cp1252"),
        "# note\n 1.0D0  0 .5 ;\n 0 +3 0 ;",
        ",0,1,2\n0,1,0,0.5\n1,0,3,0",
        ",a,b,c\ny1,1,0,0.5\ny2,0,3,0",
        "sep=;\n1;0;0.5\r0;3;0",
        "1 0 0,5\n0 3 0",
        "Matrix 2\n1 0 0.5\n0 3 0",
    ],
)
def test_text_as_spreadsheets_and_people_write_it(data, tmp_path):
    assert_model(dre.read_problem(with_C(tmp_path, data)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("1,0,0.5\n0,3", "line 2 has 2 entries"),
        ("1,,0.5\n0,3,0", "line 1 has an empty cell"),
        ("", "no rows"),
        ("1,O,0.5\n0,3,0", "line 1 has 'O'"),
        ("l,0,0.5\n0,3,0", "line 1 has 'l'"),
        ("1;0;0,5\n0;3.5;0", "one decimal mark"),
        ("1\t0\t1,234\n0\t3\t0", "thousands"),
        ("1,0,#DIV/0!\n0,3,0", "#DIV/0!"),
        ("#REF!,0,0.5\n0,3,0", "#REF!"),
        ("1,0,nan\n0,3,0", "C holds nan"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 1\n1 1 1,5\n", "line 3 has '1,5'"),
        ("%%MatrixMarket matrix coordinate real general\n999999999999 3 1\n1 1 1\n", "limit"),
        ("%%MatrixMarket matrix array real general\n9000000 9000000\n1\n", "header"),
    ],
)
def test_ambiguous_or_absurd_text_gets_its_cause(data, message, tmp_path):
    with pytest.raises(dre.InputError, match=message):
        dre.read_problem(with_C(tmp_path, data))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (MODEL | {"a": 1}, "both A and a"),
        ({"one": MODEL, "two": MODEL}, "structs one and two"),
        ({"B": 1}, "no matrix A"),
        ({"A": 1, "B": 1}, "t_final"),
        (MODEL | {"Ts": -1}, "discrete-time system without"),
        ({"M": 1, "B": 1}, "no matrix K"),
        ({"A": MODEL["A"], "B": MODEL["B"], "M": MODEL["E"]}, "mass matrix"),
        (MODEL | {"C": "text"}, "C is not numeric"),
    ],
)
def test_ambiguous_variables_get_their_cause(variables, message, tmp_path):
    with pytest.raises(dre.InputError, match=f"model.mat.*{message}"):
        dre.read_problem(mat(variables)(tmp_path))


@pytest.mark.parametrize(
    ("extra", "message", "changes"),
    [
        ({"R": np.tri(3), "S": np.tri(3)}, "SLICOT", {"R": 1}),
        ({"n": 3}, "looks like a size", {"N": 0}),
        ({"D": [[1.0], [0]]}, "feed-through", {"R": 1.5, "N": [[1], [0]]}),
    ],
)
def test_what_is_left_aside_or_interpreted_gets_a_notice(extra, message, changes, tmp_path):
    with pytest.warns(dre.Notice, match=message):
        assert_model(dre.read_problem(mat(MODEL | extra)(tmp_path)), **changes)


@pytest.mark.parametrize(
    ("A", "expected"), [("-1;0\n0;-2", [[1.5], [2.25]]), ("-1,0\n0,-2", [[1, 5], [2, 25]]), ("-1 0\n0 -2", None)]
)
def test_a_comma_in_a_narrow_file_means_what_it_means_in_A(A, expected, tmp_path):
    (tmp_path / "A.csv").write_text(A)
    (tmp_path / "B.csv").write_text("1,5\n2,25\n")
    if expected:
        assert_allclose(dre.read_problem(tmp_path, t_final=1).B, expected)
    else:
        with pytest.raises(dre.InputError, match=r"B\.csv.*decimal comma"):
            dre.read_problem(tmp_path, t_final=1)


def test_a_file_cut_short_inside_an_unused_variable_is_refused(tmp_path):
    path = mat({"A": -1, "B": 1, "t_final": 1, "notes": np.ones(500), "E": 2})(tmp_path)
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(dre.InputError, match="cut short"):
        dre.read_problem(path)


@pytest.mark.parametrize(
    ("place", "byte"), [(145, 8), (176, 14), (176, 99)], ids=["complex flag", "nested", "unknown type"]
)
def test_an_element_that_would_crash_scipy_is_refused(place, byte, tmp_path):
    path = mat({"A": -1.0, "B": 1.0, "t_final": 1.0})(tmp_path)
    path.write_bytes(path.read_bytes()[:place] + bytes([byte]) + path.read_bytes()[place + 1 :])
    with pytest.raises(dre.InputError, match="at byte|cut short"):
        dre.read_problem(path)


def test_absurd_hdf5_shape_is_refused_before_allocating(tmp_path):
    path = mat73()(tmp_path)
    with h5py.File(path, "r+") as file:
        file.create_dataset("Q", (10**7, 10**7), float, chunks=(10, 10))
    with pytest.raises(dre.InputError, match="Q, of declared shape"):
        dre.read_problem(path)


def test_two_models_in_one_folder_and_missing_paths(tmp_path):
    for stem in ("one", "two"):
        market(stem + ".{}")(tmp_path)
    with pytest.raises(dre.InputError, match="'one', 'two'"):
        dre.read_problem(tmp_path)
    with pytest.raises(dre.InputError, match="no such file"):
        dre.read_problem(tmp_path / "three")

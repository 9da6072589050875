"""Files as finite-element codes, MATLAB, NumPy and spreadsheets write them."""

import io
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_writers import SYSTEM, A, B, C, E, as_bytes, market, mat, octave, table, workbook, zipped
from numpy.testing import assert_allclose

import dre_tt as dre

PLAIN = {f"{name}.csv": table(matrix) for name, matrix in SYSTEM.items()}
NODES = np.array([101, 102, 107, 110, 120])


def read(folder, files):
    alone = len(files) == 1 and next(iter(files)).startswith("m.")
    stems = {name.partition(".")[0] for name in files}
    for name, content in ({} if alone else {k: v for k, v in PLAIN.items() if k[0] not in stems}).items():
        (folder / name).write_text(content)
    for name, content in files.items():
        (folder / name).write_bytes(as_bytes(content))
    return dre.read_problem(folder / name if alone else folder, t_final=1)


def linked(target):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w") as archive:
        for name, text in ({"old/mass.bak": PLAIN["E.csv"]} | PLAIN).items():
            entry = tarfile.TarInfo(name)
            if name == "E.csv":
                entry.type, entry.linkname = tarfile.SYMTYPE, target
            entry.size = len(text) * entry.isfile()
            archive.addfile(entry, io.BytesIO(text.encode()))
    return stream.getvalue()


LOWER = [*zip(*np.tril(E).nonzero(), strict=True)]
HANDLE = "# name: f\n# type: function handle\n@<anonymous>\n@(x) A * x\n# length: 1\n# name: A\n# type: scalar\n7\n\n\n"
BLOCKS = "".join(f"  Columns {j + 1} through 9\n\n{table(A[:, j : j + 3] / 100, '   ')}\n" for j in (0, 3))
READ = {
    "node numbers": {"B.csv": "Node,u1,u2\n" + table(np.c_[NODES, B])},
    "an index of pandas": {"B.csv": ";0;1\n" + table(np.c_[NODES, B], ";")},
    "units": {"B.csv": "Inputs of the rig\n\nheater,valve\n[W],1\n" + table(B)},
    "Abaqus": {
        "E.mtx": "".join(f"{i // 3 + 7},{i % 3 + 1}, {j // 3 + 7},{j % 3 + 1}, {E[i, j]:e}\n" for i, j in LOWER)
    },
    "Abaqus, coordinates": {"E.mtx": "".join(f"{i + 1} {j + 1} {E[i, j]:e}\n" for i, j in LOWER)},
    "NumPy's str": {"A.txt": np.array2string(A, max_line_width=20)},
    "NumPy's repr": {"A.txt": "A = np." + repr(A)},
    "MATLAB's code": {"A.m": "% the plant\nA = [" + table(A, ", ").strip().replace("\n", "; ...\n") + "];\n"},
    "MATLAB's display": {"A.txt": "A =\n\n   1.0e+02 *\n\n" + BLOCKS},
    "COMSOL": {"m.mat": mat({"M": {"MA": A, "MB": B, "C": C, "Mc": E}})},
    "a function handle": {"m.mat": octave(SYSTEM) + HANDLE},
    "a link": {"m.tar": linked("old/../old/mass.bak")},
    "backslashes": {"m.zip": zipped({f"model\\{name}.mtx": market(matrix) for name, matrix in SYSTEM.items()})},
}


@pytest.mark.filterwarnings("ignore:.*left aside")
@pytest.mark.parametrize("kind", READ)
def test_read_like_the_clean_files(kind, tmp_path):
    problem = read(tmp_path, READ[kind])
    for name, matrix in SYSTEM.items():
        assert_allclose(sp.csr_array(getattr(problem, name)).toarray(), matrix)


def test_three_digit_exponents_of_harwell_boeing(tmp_path):
    scipy.io.hb_write(tmp_path / "tiny.rua", sp.csc_matrix(-1e-120 * abs(A)))
    assert_allclose(read(tmp_path, {"A.rua": (tmp_path / "tiny.rua").read_text()}).A.toarray(), -1e-120 * abs(A))


def test_a_discrete_model_of_octave_keeps_its_sampling_time(tmp_path):
    fields = octave({"a": A, "b": B, "c": C}).partition("\n")[2]
    parent = "# name: lti\n# type: class\n# classname: lti\n# length: 1\n# name: tsam\n# type: scalar\n0.25\n\n\n"
    text = "# Created by Octave\n# name: sys\n# type: class\n# classname: ss\n# length: 4\n" + fields + parent
    assert read(tmp_path, {"m.mat": text}).dt == 0.25


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"C.csv": table(np.r_[[NODES], C])}, "first row holds the number"),
        ({"B.csv": "x,u\n" + table(np.c_[[0, 0.1, 0.3, 0.35, 1], B[:, 0]])}, "position of each row"),
        ({"B.csv": "0,5\n1,25\n2,5\n0,75\n3,1\n"}, "decimal commas"),
        ({"E.csv": table(np.triu(E))}, "one triangle"),
    ],
)
def test_what_is_in_doubt_is_named(files, words, tmp_path):
    with pytest.warns(dre.Notice, match=words):
        read(tmp_path, files)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"C.csv": "1,0,0\n0,1,0\n"}, "C is 2 x 3.*C.csv"),
        ({"B.csv": "n/a,1\n" + table(B[1:])}, "line 1 has 'n/a'"),
        ({"B.csv": "2,\n,0.5\n1,\n,3\n0.25,\n"}, "0 for"),
        ({"B.csv": "node,a,b\n" + table(np.c_[NODES[::-1], B])}, "out of order"),
        ({"A.txt": np.array2string(A, threshold=3, edgeitems=1)}, "left entries out"),
        ({"m.tar": linked("../elsewhere")}, "link to"),
        ({"m.xlsx": workbook({"A": [[1, "=1+1"], [0, 1]], "B": [[1], [0]]})}, "cell B1"),
    ],
)
def test_what_would_be_misread_is_refused(files, words, tmp_path):
    with pytest.raises(dre.InputError, match=words):
        read(tmp_path, files)

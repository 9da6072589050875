"""Writers of files as other programs save them."""

import io
import struct
import tarfile
import zipfile

import numpy as np
import openpyxl
import scipy.io
import scipy.sparse as sp

A = np.array([[-1.5, 2, 0, 0, 0], [0.25, -3, 1, 0, 0], [0, 0.75, -2, 1, 0], [0, 0, 1, -4, 2], [0.5, 0, 0, 3, -6]])
E = 3 * np.eye(5) + np.eye(5, k=1) + np.eye(5, k=-1)
B = np.array([[2, 0], [0, 0.5], [1, 0], [0, 3], [0.25, 0]])
C = np.array([[0.5, 0, 1, 0, 0], [0, 2, 0, 0, 1]])
SYSTEM = {"A": A, "B": B, "C": C, "E": E}


def table(matrix, separator=",", number="{:g}".format):
    return "".join(separator.join(map(number, row)) + "\n" for row in matrix)


def triplets(matrix, base=1, separator=" ", number="{:g}".format):
    places = zip(*matrix.nonzero(), strict=True)
    return "".join(f"{i + base}{separator}{j + base}{separator}{number(matrix[i, j])}\n" for i, j in places)


def market(matrix, kind="real general", **options):
    sizes = f"{len(matrix)} {matrix.shape[1]} {np.count_nonzero(matrix)}"
    return f"%%MatrixMarket matrix coordinate {kind}\n% a comment\n{sizes}\n{triplets(matrix, **options)}"


def harwell(matrix, kind="RUA"):
    """With fields that touch, and a line for right-hand sides."""
    matrix = sp.csc_array(matrix)

    def lines(values, each, form):
        return "".join("".join(map(form, values[i : i + each])) + "\n" for i in range(0, len(values), each))

    return (
        f"{'A title':72}KEY\n{9:14}{1:14}{1:14}{1:14}{1:14}\n"
        f"{kind:14}{matrix.shape[0]:14}{matrix.shape[1]:14}{matrix.nnz:14}{0:14}\n"
        f"{'(40I2)':16}{'(80I1)':16}{'(1P,4D13.6)':20}(4D13.6)\nF{1:27}\n"
        + lines(matrix.indptr + 1, 40, "{:2}".format)
        + lines(matrix.indices + 1, 80, str)
        + lines(matrix.data, 4, lambda x: f"{x:13.6E}".replace("E", "D"))
    )


def octave(matrices):
    def block(name, value):
        if isinstance(value, dict):
            fields = "".join(map(block, value, value.values()))
            return f"# name: {name}\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{fields}"
        if isinstance(value, str):
            return f"# name: {name}\n# type: string\n# elements: 1\n# length: {len(value)}\n{value}\n\n\n"
        if np.isscalar(value):
            return f"# name: {name}\n# type: scalar\n{value}\n\n\n"
        size = f"# rows: {value.shape[0]}\n# columns: {value.shape[1]}\n"
        if sp.issparse(value):
            return f"# name: {name}\n# type: sparse matrix\n# nnz: {value.nnz}\n{size}{triplets(value.toarray())}\n\n"
        return f"# name: {name}\n# type: matrix\n{size}{table(value, ' ')}\n\n"

    return "# Created by Octave 9.2.0\n" + "".join(map(block, matrices, matrices.values()))


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def mat(variables, **options):
    return saved(scipy.io.savemat, variables, **options)


def mat_object(name):
    """The element in which MATLAB stores an object, without the data that it points to."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    names = b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"table"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + mat({"x": np.uint32([[1]])})[128:])


def workbook(sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    return saved(book.save)


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(files, mode="w:gz"):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode=mode) as archive:
        for name, content in files.items():
            (item := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(item, io.BytesIO(as_bytes(content)))
    return stream.getvalue()

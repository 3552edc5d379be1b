import codecs
import gzip
import io
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from mrcqr.cli import main
from mrcqr.cli.formats.reading import read_matrix

from ..support.guarantee import assert_guarantee
from ..support.matrices import conditioned

TEXT = "%%MatrixMarket matrix coordinate real general\n% caf\u00e9\n3 2 3\n1 1 1.5\n2 2 -2e+1\n3 1 4\n"
EXPECTED = [[1.5, 0], [0, -20], [4, 0]]


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def square(kind, *entries):
    return "\n".join([f"%%MatrixMarket matrix coordinate {kind}", f"2 2 {len(entries)}", *entries]).encode()


@pytest.mark.parametrize("entry", ["2 1 5", "1 2 5"])
def test_either_triangle_of_a_symmetric_file(tmp_path, entry):
    (tmp_path / "a.mtx").write_bytes(square("real symmetric", "1 1 1", entry))
    assert read_matrix(tmp_path / "a.mtx").tolist() == [[1, 5], [5, 0]]


def test_factor_prints_and_writes(tmp_path, capsys):
    a = conditioned(2000, 10, 1e9)
    np.save(tmp_path / "a.npy", a)
    assert main(["factor", str(tmp_path / "a.npy"), "-o", str(tmp_path / "out"), "--method", "mrcqr"]) == 0
    printed = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert printed["shape"] == "2000 x 10, float64" and printed["route"].startswith("mrcqr, sketch sparse")
    assert 0 < float(printed["orthogonality"]) < 1e-14 and 0 < float(printed["residual"]) < 1e-14
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["Q.npy", "R.npy"]
    assert_guarantee(a, np.load(tmp_path / "out/Q.npy"), np.load(tmp_path / "out/R.npy"))


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.encode("cp1252"),
        codecs.BOM_UTF8 + TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace(" ", "\t").rstrip().encode(),
        ("\n" + TEXT.replace("\n", " \n\n") + "\x1a").encode(),
        TEXT.replace("-2e+1", "-2.0D+01").replace("1.5", "+1.5").upper().encode(),
    ],
)
def test_matrix_market_however_it_was_saved(tmp_path, content, compress):
    (tmp_path / "a.mtx").write_bytes(compress(content))
    assert read_matrix(tmp_path / "a.mtx").tolist() == EXPECTED


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("matrix", [[[1, 2], [2, 5]], [[0, -1.5], [1.5, 0]], [[1, 2j], [-2j, 3]], [[1.0], [2.5]]])
def test_every_kind_of_matrix_market(tmp_path, matrix, form):
    scipy.io.mmwrite(tmp_path / "a.mtx", form(matrix))
    assert read_matrix(tmp_path / "a.mtx").tolist() == matrix


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (b"", "no table of numbers"),
        (b"Dear reader,\nthis is a letter.\n", "no table of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a table"),
        (b"PK\x03\x04 cut short", "truncated"),
        (gzip.compress(npy(np.ones((50, 4)))[:-9]), "truncated"),
        (npy(np.ones((50, 4)))[:-9], "truncated"),
        (npy(np.ones((50, 4)))[:30], "truncated"),
        (
            npy(np.ones((50, 4))).replace(b"(50, 4), }" + b" " * 11, b"(5000000000000, 4), }"),
            "needs 160000000000000 bytes",
        ),
        (npy(np.ones(4)), "two axes"),
        (npy(np.array([[None]])), "plain numbers"),
        (npy(np.full((4, 2), np.nan)), "NaN or Inf"),
        (gzip.compress(TEXT.encode())[:-12], "truncated"),
        (TEXT.encode()[:-6], "truncated"),
        (TEXT.encode()[:48], "truncated"),
        ((TEXT + "3 2 1\n").encode(), "size line"),
        (TEXT.replace("1.5", "1,5").encode(), "line 4 is '1 1 1,5'"),
        (TEXT.replace("real", "integer").encode(), "line 4"),
        (TEXT.replace("3 1 4", "9 1 4").encode(), "index"),
        (TEXT.replace("general", "symmetric").encode(), "square"),
        (square("real symmetric", "2 1 5", "1 1 1", "1 2 5"), "symmetric file lists one triangle, but lines 3 and 5"),
        (square("pattern symmetric", "1 2", "2 1"), "one triangle"),
        (square("real skew-symmetric", "2 1 5", "1 2 -5"), "one triangle"),
        (square("complex hermitian", "2 1 5 1", "1 2 5 -1"), "one triangle"),
        (square("real skew-symmetric", "1 1 2"), "diagonal"),
        (square("complex hermitian", "1 1 2 1"), "diagonal"),
        (square("real symmetric", "x 1 2"), "line 3"),
        (TEXT.replace("3 2 3", "3000000000 20000 3").encode(), "GB of memory"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_one_line(tmp_path, capsys, content, message):
    if content is not None:
        (tmp_path / "a").write_bytes(content)
    assert main(["factor", str(tmp_path / "a"), "-o", str(tmp_path / "out")]) == 1
    captured = capsys.readouterr()
    assert not captured.out and len(captured.err.splitlines()) == 1 and message in captured.err
    assert not list(tmp_path.glob("out/*"))


def test_the_output_never_replaces_the_input(tmp_path, capsys):
    np.save(tmp_path / "Q.npy", np.ones((5, 2)))
    for folder in (tmp_path, tmp_path / "Q.npy"):
        assert main(["factor", str(tmp_path / "Q.npy"), "-o", str(folder)]) == 1
        assert "folder" in capsys.readouterr().err
    assert (np.load(tmp_path / "Q.npy") == 1).all()


def test_a_failed_write_keeps_the_earlier_results(tmp_path, capsys, monkeypatch):
    np.save(tmp_path / "a.npy", conditioned(50, 3, 10))
    out = tmp_path / "out"
    out.mkdir()
    for name in ("Q.npy", "R.npy"):
        (out / name).write_bytes(b"earlier")
    save = np.save

    def fill_the_disk(path, array):
        save(path, array)
        if path.name == "R.npy":
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", fill_the_disk)
    assert main(["factor", str(tmp_path / "a.npy"), "-o", str(out)]) == 1
    assert "No space left" in capsys.readouterr().err
    assert [path.read_bytes() for path in out.iterdir()] == [b"earlier"] * 2


def test_demo(capsys):
    assert main(["demo", "--rows", "20000", "--columns", "20"]) == 0
    errors = re.search(r"mrcqr.qr +\S+ +(\S+) +(\S+)", capsys.readouterr().out).groups()
    assert max(map(float, errors)) < 1e-14


def test_info(capsys):
    assert main(["info"]) == 0
    assert re.search(rf"numpy +{np.__version__}\n(.*\n)*cpu +usable.*\ncuda +(not )?usable", capsys.readouterr().out)

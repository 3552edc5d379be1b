"""Text that only looks like a plain table, the options for untidy ones, and the bulk parsers."""

import bz2
import gzip
import io
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mrcqr
from mrcqr.cli import main
from mrcqr.cli.formats import bulk, dialect, tables, text

from ...support.memory import peak_bytes
from .test_files import CLEAN, NAMED, VALUES, fitted, read

ENTRIES = "3 2 3\n1 1 1.5\n2 2 -2\n3 1 4\n"
FULL = [[1.5, 0], [0, -2], [4, 0]]


@pytest.mark.parametrize("start", ["%MatrixMarket", "MatrixMarket", "%% matrix market", "% note\n\n%%MatrixMarket"])
def test_matrix_market_with_a_damaged_banner(tmp_path, start):
    assert read(tmp_path, f"{start} matrix coordinate real general\n{ENTRIES}").matrix.tolist() == FULL


@pytest.mark.parametrize("top", ["", "%%MatrixMarkt matrix coordinate real general\n"])
def test_matrix_market_past_recognition_is_refused(tmp_path, top):
    with pytest.raises(ValueError, match="MatrixMarket"):
        read(tmp_path, top + ENTRIES)


def variable(name, kind, body, **keywords):
    lines = {"name": name, "type": kind, **keywords}.items()
    return "".join(f"# {key}: {value}\n" for key, value in lines) + body + "\n\n"


OCTAVE = "# Created by Octave 9.2.0\n" + "".join(
    [
        variable("note", "string", "# length: 3\n1 2\n", elements=1),
        variable("dense", "matrix", " 1.5 0\n 0 -2\n 4 0\n", rows=3, columns=2),
        variable("sparse", "sparse matrix", "1 1 1.5\n3 1 4\n2 2 -2\n", nnz=3, rows=3, columns=2),
        variable("by_columns", "float matrix", " 3 2\n 1.5\n 0\n 4\n 0\n -2\n 0\n", ndims=2),
        variable("complex", "complex matrix", " (1.5,0) 0\n 0 (-2,0)\n (4,0) 0\n", rows=3, columns=2),
    ]
)


@pytest.mark.parametrize("name", ["dense", "sparse", "by_columns", "complex"])
def test_octaves_text_files(tmp_path, name):
    assert np.asarray(read(tmp_path, OCTAVE, array=name).matrix[:]).tolist() == FULL


def test_octaves_variables_are_never_stacked_or_cut_short(tmp_path):
    with pytest.raises(ValueError, match=r"dense \(3 x 2\)"):
        read(tmp_path, OCTAVE)
    with pytest.raises(ValueError, match="truncated"):
        read(tmp_path, OCTAVE[:-12], array="complex")


@pytest.mark.parametrize("cells", ["<0.1,<0.2", ">5,<=3", "~1,~2", "2.33-,437-", "1.5 kg,2.0m"])
def test_a_first_row_of_censored_values_is_no_title(tmp_path, capsys, cells):
    with pytest.raises(ValueError, match="line 2, column 1"):
        read(tmp_path, f"x,y\n{cells}\n1,2\n3,4\n")
    assert read(tmp_path, f"{cells}\n1,2\n3,4\n").names == cells.split(",")  # as a histogram's are
    assert "line 1 is taken for the names" in capsys.readouterr().err


def test_lines_skipped_below_a_header_are_named(tmp_path, capsys):
    assert read(tmp_path, NAMED.replace("z\n", "z\nm,kg,s\n")).matrix.tolist() == VALUES
    assert "line 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("0.75-103 1.5+101\n-.5-300 2D0\n", [[0.75e-103, 1.5e101], [-0.5e-300, 2]]),
        ("%%MatrixMarket matrix array real general\n2 1\n0.75-103\n1\n", [[0.75e-103], [1]]),
        ("on,x\nTrue,2\nFALSE,3\ntrue,4\n", [[1, 2], [0, 3], [1, 4]]),
        ("True,2\nFalse,3\n", [[1, 2], [0, 3]]),
        ("1 2 # first, of 2\n3 4#second\n", [[1, 2], [3, 4]]),
        ("x,y\n1,2 # a, b\n3,4\n", [[1, 2], [3, 4]]),
    ],
)
def test_ordinary_spellings(tmp_path, content, values):
    assert read(tmp_path, content).matrix.tolist() == values


def test_standard_input_skipped_rows_and_missing_cells(capsys, monkeypatch):
    content = "Certified: 2 parameters\n 1 2.5\n 2 7\ny x\n2 1\nNA 5\n4 2\n3 nan\n6 3\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(content.encode()))))
    found, notes = fitted(capsys, "-", "--target", "y", "--skip-rows", 3, "--drop-missing")
    assert found == pytest.approx({"x": 2}) and "dropped 2 of 5 rows" in notes


def test_missing_entries_of_an_array(tmp_path, capsys):
    np.save(tmp_path / "a.npy", [[2, 1], [np.nan, 5], [4, 2], [6, 3]])
    found, notes = fitted(capsys, tmp_path / "a.npy", "--target", 1, "--drop-missing")
    assert found == pytest.approx({"2": 2}) and "dropped 1 of 4 rows" in notes
    assert main(["factor", str(tmp_path / "a.npy"), "--skip-rows", "1"]) == 1


def test_line_numbers_count_the_skipped_rows(tmp_path):
    with pytest.raises(ValueError, match="line 5, column 2"):
        read(tmp_path, "1 of 2\n" + NAMED.replace("8.75", "?!"), skip_rows=1)


@pytest.mark.parametrize("top", ["", CLEAN * 100, "%%MatrixMarket matrix array real general\n", OCTAVE], ids=len)
def test_an_endless_line_is_refused_in_bounded_memory(tmp_path, top):
    content = gzip.compress(top.encode()) + 2000 * gzip.compress(b"1," * 2**19)

    def refusal():
        with pytest.raises(ValueError, match="longer than"):
            read(tmp_path, content)

    assert peak_bytes(refusal) < 5 * text.LONGEST_LINE


CELLS = [
    *("0", "-7", "+3", "1.5", "-.25", "6.", "1e-3", "2E+5", "0.1234567890123456789", "4.9e-324", "1e-999", "1e999"),
    *("1,5", "1,234", "1.234", "1D3", "0.75-103", "\u22122", "1_0", "0x10", "\u0663", "1\u00a0000", " 8", "9 ", "1e"),
    *("", " ", "NA", "nan", "NAN", "-nan", "inf", "-", "True", "false", "tRue", "word", "#N/A", "2 # note", "% 3"),
    *('"5"', '"1,5"', '"a\nb"', '"', '5"', '"5"6', '""', ' "5"', "\x1a", "\0", "1\x0c", "\ufeff1", "1\t2", "1;2"),
]


@pytest.mark.parametrize("parser", ["arrow", "numpy"])
@settings(max_examples=300)
@given(
    delimiter=st.sampled_from(",;\t |"),
    usual=st.sampled_from(["1.5", "1,5", "2", "True"]),
    odd=st.lists(st.tuples(st.integers(12, 29), st.integers(0, 3), st.sampled_from(CELLS)), max_size=2),
    hints=st.fixed_dictionaries(
        {},
        optional={"drop_missing": st.just(True), "ignore": st.just(["b"]), "decimal": st.sampled_from(".,")},
    ),
)
def test_the_bulk_parsers_read_what_the_lines_would(tmp_path, monkeypatch, parser, delimiter, usual, odd, hints):
    rows = [[usual, str(k), "3"] for k in range(30)]
    for i, j, cell in odd:
        rows[i][j : j + 1] = [cell]
    content = "".join(delimiter.join(row) + "\n" for row in [["a", "b", "c"], *rows])
    monkeypatch.setattr(dialect, "_SAMPLE_LINES", 8)
    monkeypatch.setattr(tables, "_BLOCK_BYTES", 40)
    if parser == "numpy":
        monkeypatch.setattr(bulk, "find_spec", lambda name: None)

    def outcome():
        try:
            loaded = read(tmp_path, content, **hints)
        except ValueError as error:
            return str(error)
        return loaded.matrix.tobytes(), *loaded[1:]

    in_bulk = outcome()
    with monkeypatch.context() as patch:
        patch.setattr(bulk, "parse", lambda *_: None)
        assert in_bulk == outcome()


@pytest.mark.parametrize("parser", ["arrow", "numpy"])
@pytest.mark.parametrize("line", ["1.5,x y,True\n", '"1.5",x,False\r\n', "1,5;x;True\n", " 1.5  x\tTRUE\n"])
def test_plain_lines_do_go_in_bulk(tmp_path, monkeypatch, parser, line, first=1.5):
    parse, parsed = bulk.parse, []
    monkeypatch.setattr(bulk, "parse", lambda *given: parsed.append(parse(*given)) or parsed[-1])
    if parser == "numpy":
        monkeypatch.setattr(bulk, "find_spec", lambda name: None)
    assert read(tmp_path, line * 1000, ignore=["2"]).matrix[:, 0].tolist() == [first] * 1000
    assert [len(block) for block in parsed] == [800]


@pytest.mark.parametrize("parser", ["arrow", "numpy"])
@pytest.mark.parametrize("line", ["15,a.b@c.org,1\n", "15;1.2.2024;0,5\n", "15\t7.5\t1\n", "15,50%,1.5\n"])
def test_whatever_marks_are_in_a_column_that_is_left_out(tmp_path, monkeypatch, parser, line):
    test_plain_lines_do_go_in_bulk(tmp_path, monkeypatch, parser, line, first=15)


@pytest.mark.parametrize("below", ["", "Mean,1,1,1\n"])
@pytest.mark.parametrize("rows", [2, 3000])
@pytest.mark.parametrize("hints", [{}, {"drop_missing": True}])
def test_a_row_of_totals_is_named_by_its_line(tmp_path, hints, rows, below):
    values = np.random.default_rng(0).normal(size=(rows, 3)) + np.array([0, 9, 50])
    lines = "".join(f"site,{x:.6f},{y:.2f},{z:.2f}\n" for x, y, z in values) + ("gap,,,\n" if hints else "")
    top, (x, y, _), line = "# a note\nname,x,y,z\n\n", values.sum(axis=0), 4 + lines.count("\n")
    loaded = read(tmp_path, f"{top}{lines}Total,{x:.6f},{y:.2f},50\n{below}", ignore=["name"], **hints)
    assert [note.partition(" is the sum")[0] for note in loaded.notes] == [f"line {line}"]
    assert not read(tmp_path, top + lines + below, ignore=["name"], **hints).notes


def test_zeros_are_no_total(tmp_path):
    assert not read(tmp_path, "a,b,c\n" + "0,0,1\n" * 5).notes


@pytest.mark.parametrize("layout", ["array real general\n2\n1\n2\n", "coordinate real general\n2 1\n1 5\n"])
def test_a_matrix_market_vector_is_refused_as_one(tmp_path, layout):
    with pytest.raises(ValueError, match="is a Matrix Market vector"):
        read(tmp_path, f"%%MatrixMarket vector {layout}")


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress])
def test_a_damaged_archive(tmp_path, compress):
    whole = compress(CLEAN.encode() * 9)
    for content in (whole[:-9], whole[:20] + bytes(9) + whole[29:]):
        with pytest.raises(mrcqr.InputError, match="truncated or damaged"):
            read(tmp_path, content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@given(rest=st.text("1,é€\r\n", max_size=40), size=st.integers(1, 9))
def test_blocks_are_whole_lines_wherever_a_read_ends(encoding, rest, size):
    content = "é1" + rest
    source = text.Text(io.BytesIO(content.encode(encoding)))
    blocks = list(iter(lambda: source.block(size), b""))
    assert b"".join(blocks).decode() == content.replace("\r\n", "\n").replace("\r", "\n")
    assert all(block.endswith(b"\n") for block in blocks[:-1])
    source.rewind()
    assert "".join(source) == b"".join(blocks).decode()

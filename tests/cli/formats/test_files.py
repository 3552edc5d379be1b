"""Tables as people save them, archives of arrays, and `mrcqr lstsq`."""

import bz2
import codecs
import gzip
import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from mrcqr.cli import main
from mrcqr.cli.formats.hints import Hints
from mrcqr.cli.formats.reading import read_columns

from ...support.guarantee import assert_guarantee
from ...support.matrices import gaussian

VALUES = [[1.5, -20, 1234.25], [0.125, 3, 4e-3], [7, 8.75, -1e6]]
CLEAN = "1.5,-20,1234.25\n0.125,3,4e-3\n7,8.75,-1000000\n"
NAMED = "x,caf\u00e9 y,z\n" + CLEAN
EUROPEAN = NAMED.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **hints):
    (tmp_path / "a").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_columns(tmp_path / "a", Hints(**hints))


def labelled(*labels):
    return "".join(f"{label}{line}\n" for label, line in zip(labels, NAMED.splitlines(), strict=True))


TABLES = {
    "header": NAMED,
    "tabs": NAMED.replace(",", "\t"),
    "bars": NAMED.replace(",", " | "),
    "spaces after commas": NAMED.replace(",", ", "),
    "aligned": '  x "caf\u00e9 y"\tz\n' + CLEAN.replace(",", "   ").replace("\n", " \n\t"),
    "savetxt": "# made by hand, 3 rows\n# x,caf\u00e9 y,z\n" + CLEAN + "# the end\n",
    "titles": "Results for 2024, final\nExported,20.12.2026,\n,,\n\n" + NAMED,
    "units": NAMED.replace("z\n", "z\n[m],-,$\n"),
    "BOM and CRLF": codecs.BOM_UTF8 + NAMED.replace("\n", "\r\n").encode(),
    "CR": NAMED.replace("\n", "\r").rstrip(),
    "UTF-16": NAMED.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": NAMED.encode("utf-16-be"),
    "a code page": NAMED.encode("cp1252"),
    "bzip2": bz2.compress(NAMED.encode()),
    "gzip": gzip.compress(NAMED.encode()),
    "semicolons": EUROPEAN,
    "semicolons and points": NAMED.replace(",", ";"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "declared": "sep=;\nBericht;;\n" + EUROPEAN,
    "grouped": EUROPEAN.replace("1234", "1.234").replace("-1000000", "\u22121\u00a0000\u00a0000"),
    "quoted": '"x","caf\u00e9\ny","z"\n' + CLEAN.replace("1234.25", '"1,234.25"').replace("4e-3", '"4.0D-03"'),
    "empty rows": NAMED.replace("\n", "\n,,\n \n") + "\x1a",
    "empty columns": "".join(f",{line},,\n" for line in NAMED.splitlines()),
    "an index": labelled(",", "0,", "1,", "2,"),
    "the index of a filtered frame": labelled(",", "7,", "3,", "12,"),
    "row names": labelled('"",', '"Fiat 128",', '"Volvo",', '"Lotus",'),
    "R's write.table": '"x" "caf\u00e9 y" "z"\n'
    + "".join(f'"{k}" {x} {y} {z}\n' for k, (x, y, z) in enumerate(VALUES, 4)),
    "the same with tabs and no quotes": labelled("", "1,", "2,", "3,").replace(",", "\t"),
    "a long comment": "# station 4, 1998\n" * 300 + NAMED,
    "a long preamble": "Some words\n" * 300 + NAMED,
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_however_it_was_saved(tmp_path, name):
    matrix, names, *_ = read(tmp_path, TABLES[name])
    assert matrix.tolist() == VALUES and names == ["x", "caf\u00e9 y", "z"]


@pytest.mark.parametrize(
    ("content", "hints", "values"),
    [
        (CLEAN, {}, VALUES),
        ("A title\n" + CLEAN.replace(",", " "), {}, VALUES),
        ("A title of many words\n" + CLEAN.replace(",", " "), {}, VALUES),
        ("Two words\n1 2 3\n2 5 6\n", {}, [[1, 2, 3], [2, 5, 6]]),
        (",0,1\n0,1.5,2\n1,3,4\n", {}, [[1.5, 2], [3, 4]]),
        (",x\n0.5,2\n1.5,3\n", {}, [[0.5, 2], [1.5, 3]]),
        (",x\n1,2\n1,3\n", {}, [[1, 2], [1, 3]]),
        ("5%,95%\n1,2\n3,4\n", {}, [[1, 2], [3, 4]]),
        ("1,5 2,25\n3 4,5\n", {}, [[1.5, 2.25], [3, 4.5]]),
        ("1,2\n3,4\n", {}, [[1, 2], [3, 4]]),
        ("1.234,5.678\n", {}, [[1.234, 5.678]]),
        ("x\n1.5\n2\n", {}, [[1.5], [2]]),
        ("x\n1,5\n2\n", {"decimal": ","}, [[1.5], [2]]),
        ("title\n1,5\n2,6\n", {"delimiter": ","}, [[1, 5], [2, 6]]),
        ("1,234;0,5\n", {}, [[1.234, 0.5]]),
        ("1.234;2.000,5\n", {}, [[1234, 2000.5]]),
        ("1.234;2\n", {"decimal": ","}, [[1234, 2]]),
        ("1,234\t2\n", {"decimal": "."}, [[1234, 2]]),
        ("t,2020,2021\n1,2,3\n", {"header": True}, [[1, 2, 3]]),
        ("who,x,when\nAnn Lee,1.5,2024-01-02\nBo,2,\n", {"ignore": ["WHO", "3"]}, [[1.5], [2]]),
    ],
)
def test_tables_that_need_care(tmp_path, content, hints, values):
    assert read(tmp_path, content, **hints).matrix.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NAMED.replace("8.75", "n/a"), "line 4, column 2 (caf\u00e9 y) is 'n/a', not a number"),
        (NAMED.replace("-20", "twenty"), "line 2, column 2"),
        (CLEAN.replace("-20", "twenty"), "line 1, column 2 (pass --header"),
        ("x,y\n#REF!,#NAME?\n1,2\n", "line 2, column 1 (x) is '#REF!'"),
        ("x,y\n$1,2%\n1,2\n", "line 2, column 1 (x) is '$1'"),
        ("x,y\nNA,NA\n1,2\n", "line 2, column 1 (x) is 'NA'"),
        (NAMED.replace(",3,", ",,"), "line 3, column 2 (caf\u00e9 y) is empty"),
        (NAMED.replace(",4e-3", ""), "line 3, column 3 (z) is empty"),
        (
            "".join(line.rpartition(",")[0] + "\n" for line in CLEAN.splitlines()).join(["x,y,z\n", ""]),
            "column 3 (z) is empty",
        ),
        (NAMED.replace("4e-3", "4,5"), "line 3, column 4 is '5', outside"),
        (NAMED + "Total,1,2\n", "line 5, column 1"),
        (NAMED + NAMED, "line 5, column 1"),
        (NAMED.replace("8.75", "nan"), "line 4, column 2"),
        (NAMED.replace("8.75", "1_0"), "line 4, column 2"),
        (NAMED.replace("8.75", "1e999"), "too large"),
        (NAMED.replace("8.75", "8%"), "not a number"),
        ("a;b\n1,234;2\n", "line 2, column 1 (a) is '1,234', whose comma may mark decimals or thousands"),
        ("a;b\n1.234;2\n", "whose point may mark"),
        ("a;b\n1.234;2,5\n", "line 2, column 1 (a) is '1.234'"),
        ('a,b\n"1,234",2.5\n', "whose comma may mark"),
        ("a;b\n1.5;2,5\n", "'1.5' but line 2, column 2 (b) is '2,5'; use one decimal mark"),
        ("x\n1,5\n2,25\n", "line 2, column 1 is '1,5', which may be one number or two"),
    ],
)
def test_a_bad_cell_gets_its_line_and_column(tmp_path, capsys, content, message):
    (tmp_path / "a.csv").write_text(content, encoding="utf-8")
    assert main(["factor", str(tmp_path / "a.csv")]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("first", "is_noted"), [("2019,2020", True), ("0,1", True), ("1,1", False), ("0.0,1.0", False)]
)
def test_a_first_row_that_may_be_a_header_is_pointed_out(tmp_path, capsys, first, is_noted):
    assert len(read(tmp_path, f"{first}\n1.5,2\n3,4.5\n").matrix) == 3
    assert ("--header" in capsys.readouterr().err) == is_noted


def test_a_name_that_starts_like_a_comment(tmp_path):
    assert read(tmp_path, "% fat,y\n1,2\n3,4\n", ignore=["% fat"]).matrix.tolist() == [[2], [4]]


def test_a_long_table_is_judged_as_a_whole(tmp_path):
    lines = ["1,500\t2"] * 40_000
    assert read(tmp_path, "\n".join([*lines, "0,5\t2"])).matrix[[0, -1], 0].tolist() == [1.5, 0.5]
    assert read(tmp_path, "\n".join([*lines, "1,000,000\t2"])).matrix[[0, -1], 0].tolist() == [1500, 1e6]
    with pytest.raises(ValueError, match="line 40001, column 2"):
        read(tmp_path, "\n".join(["1.5,2"] * 40_000 + ["1,x"]))


A = gaussian(40, 3)


def saved(write, *arguments, **keywords):
    buffer = io.BytesIO()
    write(buffer, *arguments, **keywords)
    return buffer.getvalue()


def matlab_73(file, **arrays):
    with h5py.File(file, "w", userblock_size=512) as store:
        for name, array in arrays.items():
            store.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


ARCHIVES = {
    "gzipped.npy": (gzip.compress(saved(np.save, np.asfortranarray(A))), None),
    "packed.npy.bz2": (bz2.compress(saved(np.save, A)), None),
    "packed.mtx.bz2": (bz2.compress(saved(scipy.io.mmwrite, A)), None),
    "one.npz": (saved(np.savez, A), None),
    "two.npz": (saved(np.savez_compressed, a=A, b=A[:, 0]), "a"),
    "sparse.npz": (saved(scipy.sparse.save_npz, scipy.sparse.csc_array(A)), None),
    "one.mat": (saved(scipy.io.savemat, {"A": A, "note": "text"}), None),
    "two.mat": (saved(scipy.io.savemat, {"b": A[:, 0], "A": A}, do_compression=True), "A"),
    "sparse.mat": (saved(scipy.io.savemat, {"A": scipy.sparse.csc_array(A)}), None),
    "version4.mat": (saved(scipy.io.savemat, {"A": A}, format="4"), None),
    "version73.mat": (saved(matlab_73, A=A, b=A[:, :1]), "A"),
    "half.npy": (saved(np.save, A.astype(np.float16)), None),
}


@pytest.mark.parametrize("name", ARCHIVES)
def test_arrays_in_binary_files(tmp_path, capsys, name):
    content, array = ARCHIVES[name]
    (tmp_path / name).write_bytes(content)
    command = ["factor", str(tmp_path / name), "-o", str(tmp_path / "out")]
    assert main(command + ["--array", array] * bool(array)) == 0
    a = A.astype(np.float16).astype(np.float32) if name == "half.npy" else A
    assert_guarantee(a, np.load(tmp_path / "out/Q.npy"), np.load(tmp_path / "out/R.npy"))
    for wrong in ([], ["--array", "c"]) if array else ():
        assert main(command + wrong) == 1 and f"{array} (40 x 3)" in capsys.readouterr().err
    (tmp_path / name).write_bytes(content[: len(content) * 2 // 3])
    assert main(command + ["--array", array] * bool(array)) == 1 and "truncated" in capsys.readouterr().err


def test_a_workbook_is_not_taken_for_an_archive(tmp_path):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match="save the sheet as CSV"):
        read(tmp_path, buffer.getvalue())


def fitted(capsys, *command):
    assert main(["lstsq", *map(str, command)]) == 0
    out, err = capsys.readouterr()
    return {name: float(value) for name, value in (line.rsplit(maxsplit=1) for line in out.splitlines())}, err


def test_lstsq_prints_the_coefficients_by_name(tmp_path, capsys):
    x, v, w = gaussian(3, 500)
    table = np.c_[x, 2 * x - 3 * v + 5 + (w < 0), v, w > 0]
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="floor area,price,age,trust", comments="")
    found, notes = fitted(capsys, tmp_path / "a.csv", "--target", "price", "--weights", "trust", "--intercept")
    assert found == pytest.approx({"(intercept)": 5, "floor area": 2, "age": -3}) and "500 rows, rank 3 of 3" in notes
    np.save(tmp_path / "a.npy", table)
    found, _ = fitted(capsys, tmp_path / "a.npy", "--target", 2, "--ignore", 4)
    assert list(found) == ["1", "3"] and np.allclose(
        list(found.values()), np.linalg.lstsq(table[:, ::2], table[:, 1])[0]
    )
    assert main(["lstsq", str(tmp_path / "a.csv"), "--target", "cost"]) == 1
    assert "one of floor area, price, age, trust" in capsys.readouterr().err


def test_lstsq_with_a_ridge_or_standard_errors(tmp_path, capsys):
    x, noise = gaussian(2, 40)
    y, centred = 2 * x + 5 + noise, x - x.mean()
    np.savetxt(tmp_path / "a.txt", np.c_[x, y], header="x y")
    arguments = [str(tmp_path / "a.txt"), "--target", "y", "--intercept"]
    found, _ = fitted(capsys, *arguments, "--ridge", 30)
    slope = centred @ y / (centred @ centred + 30)
    assert found == pytest.approx({"(intercept)": y.mean() - slope * x.mean(), "x": slope})

    assert main(["lstsq", *arguments, "--standard-errors"]) == 0
    printed = [list(map(float, line.split()[1:])) for line in capsys.readouterr().out.splitlines()]
    coefficients, covariance = np.polyfit(x, y, 1, cov=True)
    np.testing.assert_allclose(printed, np.c_[coefficients, np.sqrt(covariance.diagonal())][::-1])
    assert main(["lstsq", *arguments, "--ridge=-1"]) == 1 and "ridge" in capsys.readouterr().err


def test_lstsq_speaks_of_columns_by_name(tmp_path, capsys):
    x, y, z = gaussian(3, 50)
    np.savetxt(tmp_path / "a.txt", np.c_[y, x, x, 1e-16 * z], header="y x twin dust")
    _, notes = fitted(capsys, tmp_path / "a.txt", "--target", "y")
    assert "rank 2 of 3" in notes and "equally good" in notes and "mrcqr: dust is at most" in notes
    np.save(tmp_path / "a.npy", np.c_[y, x, z * np.nan])
    for target in ("1", "3"):
        assert main(["lstsq", str(tmp_path / "a.npy"), "--target", target]) == 1
        assert "a.npy holds NaN or Inf, first in column 3" in capsys.readouterr().err


def test_the_old_abbreviations_still_work(tmp_path):
    np.save(tmp_path / "a.npy", A)
    assert main(["factor", str(tmp_path / "a.npy"), "--d", "cpu", "--se", "1"]) == 0

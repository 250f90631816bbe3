"""Text tables as people save them."""

import numpy as np
import pytest

from bayesfit.errors import InputError
from bayesfit.inputs import TextTable, decode_text, open_table
from bayesfit.inputs.text import table as text

EXPECTED = {"x": [-0.5, 1234.25], "y": [3, 4]}


@pytest.fixture
def table(tmp_path):
    def opened(content, **options):
        path = tmp_path / "t.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_table(TextTable(path, **options))

    return opened


@pytest.fixture(params=[1 << 22, 700], ids=["one-block", "many-blocks"])
def any_blocks(request, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_BYTES", request.param)
    monkeypatch.setattr(text, "_HEAD_BYTES", request.param)


# What stands above the rows, and the rows.
ORDINARY = [
    ("x,y\n", "-0.5,3\n1234.25,4\n"),
    ("x, y\r\n", "-0.5, 3\r\n1234.25, 4\r\n"),
    ("x;y\r", "-0,5;3\r1234,25;4\r"),
    ("x;y\n", "-0,50;3\n1.234,25;4\n"),
    ("x;y\n", "−0,5;3\n1\u00a0234,25;4\n"),
    ("x;y\n", "-0.5;3\n1'234.25;4\n"),
    ("x,y\n", '-0.5,3\n"1,234.25",4\n'),
    ('"x","y"\n', '"-0,5","3"\n"1234,25","4"\n'),
    ('"x", "y"\n', '"-0.5", "3"\n"1234.25", "4"\n'),
    ("x\tnote\ty\n", "-0.5\t\t3\n1234.25\ta b\t4\n"),
    ("\tx\tempty\ty\n", "0\t-0.5\t\t3\n1\t1234.25\t\t4\n"),
    ("x\t\ty\n", "-0.5\t\t3\n1234.25\t4\n"),
    ("   X [GeV]   Y (m)\n  --------  -----\n", "      -0.5      3\n   1234.25      4 \n"),
    ("x y\n", "-0,5 3\n1234,25 4\n"),
    ("| x | y |\n|---|---|\n", "| -0.5 | 3 |\n| 1234.25 | 4 |\n"),
    ("# made today\n# x y\n", "-5.0e-01 3.0e+00\n1.23425e+03 4.0e+00\n"),
    ("# x y\n", "-0.5,3\n1234.25,4\n"),
    ("x y\n", "-0.5D+00 0.3d1\n0.123425D+04 +4. # checked\n"),
    ("sep=;\nx;y\n", "-0,5;3\n1234,25;4\n"),
    ("Run 7, March 2024\n\nx,y\n", "-0.5,3\n\n,\n#9,9\n1234.25,4\n"),
    ("Results,\nRun,42\n,\nx,y\nGeV,m\n", "-0.5,3\n1234.25,4\n"),
    ("x,y\n-,-\n", "-0.5,3\n1234.25,4\n"),
    ("x,y\n", "-0.5,3,\n1234.25,4,\n"),
    ("x,y,\n", "-0.5,3,\n1234.25,4,\n"),
    ('"x" "y"\n', '"1" -0.5 3\n"2" 1234.25 4\n'),
    ("unused,x,y\n", "a,-0.5,3\n#N/A,1234.25,4\n"),
    ("unused,x,y\n", "1,-0.5,3\n#9,9,9\n2,1234.25,4\n"),
    ("x,y,note\n", '-0.5,3,"two\nlines, ""quoted"""\n1234.25,4,5" pipe\n'),
]


@pytest.mark.parametrize("repeats", [1, 100])
@pytest.mark.parametrize(("head", "rows"), ORDINARY)
def test_ordinary_files(table, head, rows, repeats, any_blocks):
    opened = table(head + rows * repeats)
    columns = opened.read(EXPECTED).columns
    assert {key: column.tolist() for key, column in columns.items()} == {
        key: values * repeats for key, values in EXPECTED.items()
    }
    assert opened.read([]).size == 2 * repeats
    assert opened.notes == ()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
def test_encodings(table, encoding, any_blocks):
    content = "Länge;µ\r\n" + "1,5;–2\r\n" * 200
    opened = table(content.encode(encoding))
    np.testing.assert_equal(opened.read(["Länge", "µ"]).columns, {"Länge": [1.5] * 200, "µ": [-2] * 200})
    assert bool(opened.notes) == (encoding == "cp1252")
    assert decode_text(content.encode(encoding), "t.txt") == content.replace("\r", "")


def test_a_given_encoding(table):
    assert table("масса,y\n1,2\n".encode("cp1251"), encoding="cp1251").columns == ("масса", "y")
    with pytest.raises(InputError, match="not valid utf-8"):
        decode_text(b"\xe9 = 1", "a.toml", "utf-8")
    with pytest.raises(InputError, match="cut off"):
        decode_text("a = 1".encode("utf-16")[:-1], "a.toml")


@pytest.mark.parametrize(
    ("content", "options", "expected", "note"),
    [
        ("x\n1,5\n2\n", {}, [1.5, 2], "decimal commas"),
        ("x\n1,234\n2\n", {"decimal": ","}, [1.234, 2], ""),
        ("x\n1,234\n2\n", {"decimal": "."}, [1234, 2], ""),
        ("x\n1.234\n2.345\n", {}, [1.234, 2.345], "read as decimal"),
        ("x;y\n1.234;0,5\n987;1\n", {}, [1234, 987], "read as 1234"),
        ("x;y\n1,234;0,5\n987;1\n", {}, [1.234, 987], ""),
        ("1,5\n2,5\n", {"names": ["x"]}, [1.5, 2.5], "decimal commas"),
        ("1,5\n2,5\n", {"names": ["x", "y"]}, [1, 2], ""),
        ("1,5 2\n2,5 3\n", {"names": ["x", "y"]}, [1.5, 2.5], ""),
        ("NA,NA\n2,5\n", {"names": ["x", "y"]}, [np.nan, 2], ""),
        ("a,b\n1,5\n", {"names": ["x", "y"]}, [1], "replace the header"),
        ("x:y\n1:2\n", {"separator": ":"}, [1], ""),
        ('x\n1\n""\n3\n', {}, [1, np.nan, 3], ""),
        ("x,y\n,1\nn/a,2\n-inf,3\n0.1234-105,4", {}, [np.nan, np.nan, -np.inf, 0.1234e-105], ""),
        ("x,y\n,1\n,2\n", {}, [np.nan, np.nan], ""),
        ("x,y\n", {}, [], ""),
        ("x,y\n1,2\n3,4\n\nSource: the lab, 2024\n", {}, [1, 3], "footer"),
        ("x,y\n1,2\n3,4\nEnd of file\n", {}, [1, 3], "footer"),
        ("bin,x\na,2\nb,4\nTotal,6\n", {}, [2, 4], "footer"),
        ("bin,x\n" + "1,2\n" * 40_000 + "Total,6\n", {}, [2] * 40_000, "footer"),
        ("2\nx y\n1 2\n3 4\n", {}, [1, 3], "left out"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_is_assumed_is_said(table, content, options, expected, note):
    opened = table(content, **options)
    np.testing.assert_array_equal(opened.read(["x"]).columns["x"], expected)
    assert note in " ".join(opened.notes) if note else not opened.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,4\n", r"no header.*names="),
        ("x,y\n1,5,2,5\n", r"header.*line 2.*4 cells"),
        ("x\n1,234\n2,345\n", r"'1,234' in line 2.*decimal="),
        ("x;y\n987;1\n1.234;2\n", r"'1.234' in line 3.*decimal="),
        ("x\ty\n987\t1\n1.234\t2\n", r"'1.234' in line 3.*decimal="),
        ("x;y\n0,5;1\n1.234;2\n", r"'1.234' in line 3"),
        ("x;y\n0,5;1\n0.5;2\n", r"'0.5' in line 3"),
        ("x, GeV\n1,5\n2,25\n", r"two numbers, or one"),
        ("x,y\nabc,1\n2,3\n4,5\n", r"'abc' in line 2"),
        ("x,y\n1,1\n#DIV/0!,3\n4,5\n", r"'#DIV/0!' in line 3"),
        ("x,y\n1,1\n2,3\nabc,5\n", r"'abc' in line 4"),
        ("x\n1\n2\nabc\n", r"'abc' in line 4"),
        ("x,y\n1,1\n5%,3\n", r"'5%' in line 3"),
        ("x,y\n1,2\nx,y\n3,4\n", r"'x' in line 3"),
        ("x,y\n1,2\n3,4\n5", r"Line 4.*cut off"),
        ("x,y\n" + "1,2.50e+03\n" * 9 + "1,2.5", r"cut off: line 11"),
        ('x,y,z\n1,2,"a\n3,4,b\n5,6,"\n7,8,c\n', r"quote in line 2"),
        ("x,y\n" + "1,2\n" * 20 + "1,", r"cut off: line 22"),
        ('x,y\n1,2\n3,"4', r"quote in line 3"),
        ("id,x\n#1,2\na,3\n", r"comment or a row"),
        ("x,x\n1,2\n", r"several columns"),
        ("x,y\n1,2\n\0\0\0", r"damaged"),
        ("\n\n", r"no table"),
        ("<!DOCTYPE html>\n", r"web page"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(table, content, message):
    with pytest.raises(InputError, match=message):
        table(content).read(["x"])


@pytest.mark.parametrize(
    ("usual", "odd", "outcome"),
    [
        ("1;2", "1,5;2", 1.5),
        ("1;2", "1.5;2", 1.5),
        ("1.5;2", "1.5D1;2", 15),
        ("1;2", "1.500;2", "'1.500' in line 1003"),
        ("1,5;2", "1.5;2", "'1.5' in line 1003"),
        ("1,5;2", "1.500;2", "'1.500' in line 1003"),
        ("1.5;2", "1,500;2", "'1,500' in line 1003"),
        ("1.5;2", "1.5,2", "Line 1003"),
        ("1.5;2", "1.5;2;3", "Line 1003"),
        ("1.5;2;", "1;5;2", "Line 1003"),
    ],
)
def test_a_format_that_changes_far_down(table, usual, odd, outcome, any_blocks):
    opened = table("\n".join(["x;y", *[usual] * 500, "", *[usual] * 500, odd, *[usual] * 300, ""]))
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            opened.read(["x"])
    else:
        chunk = opened.read(["x"])
        assert (chunk.columns["x"][1000], chunk.where(1000)) == (outcome, "line 1003 of t.txt")


@pytest.mark.parametrize("seed", range(40))
def test_random_styles_keep_values_and_lines(table, seed, any_blocks):
    rng = np.random.default_rng(seed)
    separator, mark = [(",", "."), (";", ","), ("\t", ","), ("  ", "."), ("|", ".")][seed % 5]
    values = rng.normal(size=(rng.integers(1, 200), rng.integers(1, 5))) * 10.0 ** rng.integers(-8, 8)
    names = list("abcd"[: values.shape[1]])
    lines, numbers = [separator.join(names)], []
    for row in values.tolist():
        lines += [str(rng.choice(["", "# a remark"]))] * (rng.random() < 0.03)
        lines.append(separator.join(repr(value).replace(".", mark) for value in row))
        numbers.append(len(lines))
    end = str(rng.choice(["\n", "\r\n", "\r"]))
    chunk = table((end.join(lines) + end).encode(rng.choice(["utf-8", "utf-16"]))).read(names)
    assert np.array_equal(np.column_stack(list(chunk.columns.values())), values)
    assert [chunk.where(i) for i in range(chunk.size)] == [f"line {n} of t.txt" for n in numbers]


def test_clean_rows_are_left_to_arrow(table, monkeypatch):
    seen = []
    monkeypatch.setattr(text, "split", lambda *args, split=text.split: seen.append(args) or split(*args))
    assert table("x,y\n" + "1.5,2\n" * 50_000).read(["x"]).size == 50_000
    assert len(seen) < 50


def test_a_header_that_changes_after_opening(table):
    opened = table("x,y\n1,2\n")
    table("y,x\n2,1\n")
    with pytest.raises(InputError, match="has changed"):
        opened.read(["x"])


@pytest.mark.parametrize(
    "options", [{"names": "xy"}, {"separator": ", "}, {"decimal": ";"}, {"encoding": "klingon"}]
)
def test_bad_options(options):
    with pytest.raises(InputError, match=repr(*options.values())):
        TextTable("t.txt", **options)

import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io import tables
from lightning_gamedyn.io.tables import read_points

NAMES = ["x1", "x2"]
POINTS = [[0.5, 1.25], [-3.0, 0.004]]
QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=300)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "points.csv"

    def read(content, names=NAMES):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_points(path, names).tolist()

    return read


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1.25\n-3,0.004",
        " .5 ,  +1.25\n−3.,\t4E-3\n",
        "price,quantity\n0.5,1.25\n-3,0.004\n",
        "X_2 (kg),x 1 [€]\n1.25,0.5\n0.004,-3\n",
        "sep=;\nx2;x1\n1,25;0,5\n0,004;-3\n",
        '"0,5","1,25"\n"-3","0,004"\n',
        "0,5 1,25\n-3   0,004\n",
        "Starting points, 2024\n2024-03-01\n\nx2,x1\n1.25,0.5\n0.004,-3\n",
        "Run 3 of the survey\n0.5 1.25\n-3 0.004\n",
        "Draws of x1 and x2\n0.5 1.25\n-3 0.004\n",
        "# x2,x1\n1.25 0.5\n0.004 -3\n# end\n",
        ",x2,x1\n7,1.25,0.5\n3,0.004,-3\n",
        ",x1,x2\nfirm a,0.5,1.25\nfirm b,-3,0.004\n",
        ",Unnamed: 0,x1,x2\n0,0,0.5,1.25\n1,1,-3,0.004\n",
        "draw,x2,x1\n0,1.25,0.5\n1,0.004,-3\n",
        ",0,1\n0,0.5,1.25\n1,-3,0.004\n",
        " x2 x1\n0 1.25 0.5\n1 0.004 -3\n",
        '"x2" "x1"\n"4" 1.25 0.5\n"9" 0.004 -3\n',
        '"","x1","x2"\n"1",0.5,1.25\n"2",-3,0.004\n',
        ";;;\n;x2;x1;\n;1,25;0,5;\n;;;\n;0,004;-3;\n",
        "x1,x2,log_prob\n0.5,1.25,-inf\n-3,0.004,2.5\n",
        'x1,remark,x2\n0.5,"fine, I think",1.25\n-3,,0.004\n',
        "x1,x2,remark\n0.5,1.25,checked\n-3,0.004,\n",
        "x1|x2\n0.5|1.25\n-3|0.004\n\x1a",
    ],
)
def test_tables_as_people_save_them(read, text):
    assert read(text) == POINTS


@pytest.mark.parametrize(
    ("text", "names", "expected"),
    [
        ("0.5\n\n2\n", ["x"], [[0.5], [2]]),
        ("x\n0,5\n2,5\n", ["x"], [[0.5], [2.5]]),
        ("1,5\n2,05\n", ["x"], [[1.5], [2.05]]),
        (",x\n0,5\n1,7\n", ["x"], [[5], [7]]),
        ("0\n0.1\n0.2\n", ["x"], [[0], [0.1], [0.2]]),
        ("0,1\n1,0\n2,2\n", NAMES, [[0, 1], [1, 0], [2, 2]]),
        ("1.234;2\n1.000,5;3\n", NAMES, [[1234, 2], [1000.5, 3]]),
        ('"1,234",2\n0.5,3\n', NAMES, [[1234, 2], [0.5, 3]]),
        ("1,234;2\n", NAMES, [[1.234, 2]]),
        ("1 234,5\t1\u00a0000\n", NAMES, [[1234.5, 1000]]),
        ("P,p\n1,2\n", ["p", "P"], [[2, 1]]),
        ("id,x\n1,2\n", ["x", "id"], [[2, 1]]),
        (",b,a,c\n0,1,2,3\n", None, [[1, 2, 3]]),
    ],
)
def test_cases_that_need_the_rest_of_the_table(read, text, names, expected):
    assert read(text, names) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1,x2\n1,2\n\n3,\n", "row 4, column 2 is empty"),
        (",2.5\n3,4\n5,6\n", "row 1, column 1 is empty"),
        ("1\t2\n3\t\n5\t6\n", "row 2, column 2 is empty"),
        ("1,2\n3\n5,6\n", "row 2, '3', has 1 column, but the table has 2"),
        ("1,2,3\n4,5\n6,7\n", "row 1, '1,2,3', has 3 columns"),
        ("0.5;0.7\n4,5\n6,7\n", "row 1, '0.5;0.7', has 1 column"),
        ("1,2,3\n4,5,6\n", "row 1 has 3 columns, but the game has 2 strategies"),
        ("0,5,1,25\n0,7,1,5\n", "decimal marks"),
        ("x1,x2,x3\n1,2,3\n", "header in row 1.*has 3 columns"),
        ("x1,x2\n1,2,3\n4,5,6\n", "row 2, '1,2,3', has 3 columns"),
        ("weight,x1,x2\n2,1,2\n1,3,4\n", "has 3 columns"),
        (",x1\n0,0.5\n1,0.7\n", "has 1 column"),
        ("0.5,abc\n1,2\n", "row 1, column 2 holds 'abc'"),
        ("O.5,O.7\n1,2\n", "row 1, column 1 holds 'O.5'"),
        ("NA,NA\n1,2\n", "row 1, column 1 holds 'NA', which is not a finite number"),
        ("1,2\n#N/A,#N/A\n", "row 2, column 1 holds '#N/A'"),
        ("1,2\n1e999,3\n", "row 2, column 1 holds '1e999'"),
        ("x1,x2\nkg,kg\nfoo,bar\n1,2\n", "row 3, column 1 holds 'foo'"),
        ("x1,x2\n1,2\nx2,x1\n3,4\n", "row 3, column 1 holds 'x2'"),
        ("x1,x2\nx2,x1\n3,4\n", "rows 1 and 2 both look like the header"),
        ("x0,x1\n1,2\n", r"names some strategies but not \['x2'\]"),
        ("x1,X1\n1,2\n", r"names some strategies but not \['x2'\]"),
        ("q2,q1\n1,2\n", "out of order"),
        ("x2 (kg) x1 (kg)\n1 2\n", "row 1.*another order"),
        ("0,1\n0.5,0.25\n0.1,0.7\n", "row 1 is '0,1', which may be a point or the numbers of the columns"),
        ("1.234;2\n", "row 1 holds '1.234', which may mean 1.234 or 1234"),
        ("1,234\t2\n", "row 1 holds '1,234', which may mean 1.234 or 1234"),
        ("0,5;1\n0.5;1\n", "row 2, column 1 holds '0.5', but other cells have a decimal comma"),
        ("", "no row of numbers"),
        ("x1,x2\n", "no row of numbers"),
        ("words\n" * 1500 + "1,2\n", "within 1,000 lines"),
        (b"PK\x03\x04\x14\x00", "xlsx.*CSV"),
        (b"\x00\x00\x81\x8d\x00\x00", "not text"),
        ("1,2\n3,4\n".encode("utf-16")[:-1], "cut-off UTF-16"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_faults_are_named_with_their_row(read, text, message):
    with pytest.raises(InputError, match=f"points.csv: .*{message}"):
        read(text)


def test_one_column_keeps_its_gaps_and_is_not_made_of_two(read):
    with pytest.raises(InputError, match="row 3, column 1 is empty"):
        read('x\n1\n""\n2\n', ["x"])
    with pytest.raises(InputError, match="2 columns"):
        read("1,2\n3,4\n", ["x"])


@st.composite
def saved_tables(draw):
    """Return names, points, the cells of their table, and a function that saves such cells."""
    dim = draw(st.integers(1, 4))
    names = ["prix", "qté", "x1", "x10"][:dim]
    values = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-50, 50).map(lambda k: k / 4)
    points = draw(st.lists(st.lists(values, min_size=dim, max_size=dim), min_size=2, max_size=5))
    header = draw(st.booleans())
    order = draw(st.permutations(range(dim))) if header else range(dim)
    separator = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   "]))
    decimal = "," if separator == ";" and (header or dim > 1) and draw(st.booleans()) else "."
    cells = [[repr(point[i]).replace(".", decimal) for i in order] for point in points]
    case = draw(st.sampled_from([str, str.upper, str.title]))
    labels = [case(names[i]) for i in order]
    indexed, quote = header and draw(st.booleans()), draw(st.sampled_from(["", '"']))
    title = draw(st.sampled_from([[], ["Données de l'été"], ["Survey of all the firms in town", ""]]))
    gaps = draw(st.lists(st.sampled_from([[], [""], [separator * (dim - 1)]]), min_size=6, max_size=6))
    line_end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]))

    def save(cells):
        rows = [[str(i)] * indexed + row for i, row in enumerate(cells)]
        rows = [[""] * indexed + labels] * header + rows
        lines, numbers = list(title), []
        for row, gap in zip(rows, gaps, strict=False):
            lines += [*gap, separator.join(quote + cell + quote for cell in row)]
            numbers.append(len(lines))
        return line_end.join(lines).encode(encoding), numbers[header:]

    return names, points, cells, save


@QUICK
@given(table=saved_tables())
def test_every_way_of_saving_gives_the_same_points(read, table):
    names, points, cells, save = table
    assert read(save(cells)[0], names) == points


@QUICK
@given(table=saved_tables(), fault=st.sampled_from(["nan", "NA", "#DIV/0!", "1.2.3", "5%"]), data=st.data())
def test_a_damaged_row_is_named_and_never_dropped(read, table, fault, data):
    names, _, cells, save = table
    row = data.draw(st.integers(0, len(cells) - 1))
    cells[row][data.draw(st.integers(0, len(names) - 1))] = fault
    content, numbers = save(cells)
    with pytest.raises(InputError, match=f"row {numbers[row]}\\b"):
        read(content, names)


@QUICK
@given(
    content=st.binary(max_size=40) | st.text('0123,;.\t \n\n\n"#-ex|', max_size=40),
    names=st.sampled_from([None, ["x1"], NAMES]),
)
def test_anything_gives_finite_points_or_a_message(read, content, names):
    try:
        points = np.array(read(content, names))
    except InputError as error:
        assert re.search(r"points\.csv: .+\. [A-Z]", str(error), re.DOTALL)
    else:
        assert np.isfinite(points).all()
        assert points.shape == (len(points), len(names or points[0]))


def test_a_long_table_is_read_to_its_last_row(read):
    points = np.random.default_rng(0).normal(size=(70_000, 2)).tolist()
    text = "".join(f"{a!r};{b!r}\n" for a, b in points).replace(".", ",")
    assert read(text) == points
    with pytest.raises(InputError, match="row 70001, column 2 is empty"):
        read(text + "1;\n")


def test_arrays(read):
    assert read(npy(np.asfortranarray(POINTS).astype(">f8"))) == POINTS
    assert read(npy(np.array([1, 2], dtype=np.int8))) == [[1, 2]]
    assert read(npy(np.array([1, 2], dtype=np.float32)), ["x"]) == [[1], [2]]
    assert read(npy(np.array([(1.5, 2)], dtype=[("X2", "f8"), ("x1", "i4")]))) == [[2, 1.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.array([[1, {}]], dtype=object)), "never unpickled"),
        (npy(np.zeros((2, 5))), "5 columns.*transpose"),
        (npy(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(np.zeros((0, 2))), r"shape \(0, 2\)"),
        (npy(np.array([[1, 2], [3, np.nan]])), r"row 2 is \[3.0, nan\]"),
        (npy(np.zeros((1, 2), dtype=complex)), "complex128"),
        (npy(np.zeros((9, 2)))[:-5], "cut-off"),
        (npy(np.zeros((9, 2)))[:30], "cut-off"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faulty_arrays(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_paths_that_cannot_be_read(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="absent.csv: there is no such file"):
        read_points(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="it is a folder"):
        read_points(tmp_path)
    monkeypatch.setattr(tables, "MAX_BYTES", 4)
    with pytest.raises(InputError, match="larger than the limit"):
        read("1,2\n3,4\n")

"""What people add to a table of points: line breaks in cells, units, summary rows, a workbook."""

import datetime
import io
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_gamedyn.errors import InputError, InputWarning
from lightning_gamedyn.io import tables
from lightning_gamedyn.io.tables import read_points

pytestmark = pytest.mark.filterwarnings("error::lightning_gamedyn.errors.InputWarning")

NAMES = ["x1", "x2"]
POINTS = [[0.5, 1.25], [-3.0, 0.004]]
QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=150)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "points"

    def read(content, names=NAMES):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_points(path, names).tolist()

    return read


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        'x1,x2,remark\n0.5,1.25,"first\nsecond"\n-3,0.004,\n',
        'x1,x2,remark\r\n0.5,1.25,"say ""no""\r\n\r\n7,8,9"\r\n-3,0.004,"a\nb"\r\n',
        '"x2\n(kg)";"x1\n(kg)"\n1,25;0,5\n0,004;-3\n',
        '"Survey\nof 2024"\nx1,x2\n0.5,1.25\n-3,0.004\n',
        'x1,x2,size\n0.5,1.25,5"\n-3,0.004,7"\n',
        'x1,x2,source\n0.5,1.25,"\n-3,0.004,"\n',
        "```csv\nx1,x2\n0.5,1.25\n-3,0.004\n```\n",
        "x2,x1\nkg,EUR\n1.25,0.5\n0.004,-3\n",
        "x1;x2\n[Stück];[-]\n0,5;1,25\n-3;0,004\n",
        "x1,x2\n-,€/MWh\n0.5,1.25\n-3,0.004\n",
        "x1,x2\n1000 t,%\n0.5,1.25\n-3,0.004\n",
        "x1,x2\n(kg),\n0.5,1.25\n-3,0.004\n",
        ",x1,x2\nunit,m2,m2\n0,0.5,1.25\n1,-3,0.004\n",
        "price quantity\n(USD) (kg)\n0.5 1.25\n-3 0.004\n",
    ],
)
def test_line_breaks_and_units(read, text):
    assert read(text) == POINTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x1,x2,remark\n1,2,"a\nb\nc"\n3,,d\n', "row 5, column 2 is empty"),
        ("q2,q1\nkg,kg\n1,2\n", "out of order"),
        ("x1,x2\nkg,2\n1,2\n", "row 2, column 1 holds 'kg'"),
        ("x1,x2\n(1.5),(2.5)\n1,2\n", "row 2, column 1"),
        ("x1,x2\n5 kg,7 kg\n1,2\n", "row 2, column 1"),
        ("x1,x2\nNA,-\n1,2\n", "row 2, column 1"),
    ],
)
def test_neither_hides_a_fault(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("row", ["Stück,Fässer", "-,-"])
def test_unknown_words_under_the_header_are_mentioned(read, row):
    with pytest.warns(InputWarning, match=f"row 2, '{row}', is left out as a row of units"):
        assert read(f"x1,x2\n{row}\n0.5,1.25\n-3,0.004\n") == POINTS


@QUICK
@given(remarks=st.lists(st.text('ab1,;" \n', max_size=8).map("a{}".format), min_size=2, max_size=2))
def test_any_quoted_remark_leaves_the_points_alone(read, remarks):
    quoted = ['"' + remark.replace('"', '""') + '"' for remark in remarks]
    assert read(f"x1,remark,x2\n0.5,{quoted[0]},1.25\n-3,{quoted[1]},0.004\n") == POINTS


@pytest.mark.parametrize(
    "text",
    [
        ",x1,x2\n0,1,2\n1,3,7\n2,8,6\nTotal,12,15\n",
        ",x1,x2\n0,1,2\n1,3,7\n2,8,6\nTotal,99,98\n",
        ",x1,x2\n0,1,2\n1,3,7\n2,8,6\n,12,15\n",
        ",x1,x2\n0,1,2\n1,3,7\n2,8,6\nCyfartaledd,4,5\n",
        "draw;x1;x2\n1;1;2\n2;3;7\n3;8;6\nSumme;12;15\nMittelwert;4;5\nStdAbw;3,6;2,6\n",
        "firm,x1,x2\nAll firms,12,15\nA,1,2\nB,3,7\nC,8,6\n",
        "firm,x1,x2\nA,1,2\nB,3,7\nSubtotal,4,9\nC,8,6\nGrand total,12,15\n",
        "firm,x1,x2\nA,1,2\nB,3,7\nC,8,6\n平均,4,5\n",
        "x1,x2,remark\n1,2,\n3,7,\n8,6,\n12,15,jumla\n",
        "x1 x2\n0 1 2\n1 3 7\n2 8 6\nmean 4 5\n",
    ],
)
def test_labelled_summaries_are_left_out_with_a_note(read, text):
    with pytest.warns(InputWarning, match=r"points: row \d.*left out as a summary"):
        assert read(text) == [[1, 2], [3, 7], [8, 6]]


@pytest.mark.parametrize(
    "text", ["firm,x1,x2\nShell,1,2\nBP,3,7\nTotal,8,6.5\n", ",x1,x2\n0,1,2\n1,3,7\nlate,8,6.5\n"]
)
def test_a_label_alone_may_be_a_points(read, text):
    with pytest.warns(InputWarning, match="row 4.*read as data"):
        assert read(text) == [[1, 2], [3, 7], [8, 6.5]]


@QUICK
@given(
    seed=st.integers(0, 10**6),
    rows=st.integers(5, 60),
    summary=st.sampled_from([[np.sum], [np.mean], [np.mean, np.std], [np.sum, np.mean, np.min, np.max]]),
    label=st.sampled_from([None, "Jumla", ""]),
)
def test_no_summary_passes_in_silence_whatever_its_label(read, seed, rows, summary, label):
    points = np.random.default_rng(seed).uniform(0, 9, (rows, 2)).round(3)
    labels = [f"firm {i}" for i in range(rows)] + [label] * len(summary)
    table = [*points, *(function(points, axis=0).round(3) for function in summary)]
    lines = [
        f"{name}," * (label is not None) + f"{a},{b}" for name, (a, b) in zip(labels, table, strict=True)
    ]
    text = "\n".join(["name," * (label is not None) + "x1,x2", *lines])
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            assert read(text) == points.tolist()
        except InputError as error:
            assert "the sum or the mean" in str(error)
        else:
            assert "left out" in str(notes[0].message)


@QUICK
@given(seed=st.integers(0, 10**6), rows=st.integers(1, 40), dim=st.integers(1, 3))
def test_random_points_are_no_summary(read, seed, rows, dim):
    points = np.random.default_rng(seed).normal(size=(rows, dim)).round(6).tolist()
    names = [f"x{i}" for i in range(dim)]
    assert read("\n".join(",".join(map(str, row)) for row in [names, *points]), names) == points


@pytest.mark.parametrize(
    "points",
    [
        [[0], [1], [2], [3]],
        [[1, 1], [2, 2], [3, 3]],
        [[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]],
        [[0, 0], [-1, -1], [1, 1]],
        [[0.5, 2]] * 5,
        [[1, 0], [0, 1], [1, 1]],
    ],
)
def test_grids_and_designs_are_no_summary(read, points):
    names = NAMES[: len(points[0])]
    assert read("\n".join(",".join(map(str, row)) for row in [names, *points]), names) == points


def test_workbooks(read):
    titled = [["Survey, 2024"], [], [None, "X2\n(kg)", "x1", "remark"], [None, "kg", "kg"]]
    assert read(workbook(data=[*titled, [None, 1.25, 0.5, 'a\t"b"'], [None, "0.004", -3]])) == POINTS
    assert read(workbook(notes=[["made in", 2024]], hidden=[NAMES, [1, 2]], data=[NAMES, *POINTS])) == POINTS
    assert read(workbook(data=[[1.234], [1e-300], [5]]), ["x"]) == [[1.234], [1e-300], [5]]
    with pytest.warns(InputWarning, match=r"sheet 'first', and not of \['second'\]"):
        assert read(workbook(first=POINTS, second=[[1, 2]])) == POINTS
    with pytest.warns(InputWarning, match="row 4.*summary"):
        assert (
            read(workbook(data=[[None, *NAMES], [1, 0.5, 1.25], [2, -3, 0.004], ["Sum", -2.5, 1.254]]))
            == POINTS
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (workbook(data=[NAMES, [1, 2], [], [3]]), "row 4, column 2 is empty"),
        (workbook(data=[NAMES, [1, datetime.date(2024, 3, 1)]]), "row 2, column 2 holds '2024-03-01"),
        (workbook(data=[NAMES, [1, 2], [True, "#DIV/0!"]]), "row 3, column 1 holds 'True'"),
        (workbook(data=[NAMES, ["=1+1", "=2+2"]]), "formulas, open it and save it"),
        (workbook(data=POINTS)[:-40], "cut-off"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faulty_workbooks(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_workbook_counts_at_its_unpacked_size(read, monkeypatch):
    content = workbook(data=[[1, 2]] * 500)
    monkeypatch.setattr(tables, "MAX_BYTES", len(content))
    with pytest.raises(InputError, match="unpacks to more than"):
        read(content)

"""Tables as people save them: each gives the clean file's numbers, or says what is unclear and which key settles it."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from netdro import InputError
from netdro.launch import commands
from netdro.launch.config.data import DataSection
from netdro.launch.data import samples
from netdro.network import graph_files
from netdro.network.world import LocalWorld

NAMES = ["größe", "unit price", "y"]
VALUES = np.array([[1.5, -2, 3.25], [0.1, 1200.5, -0.125], [7, 0.30000000000000004, 1e-5], [2.5, 4, 6]])
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CLEAN = FRAME.to_csv(index=False)
HEADER, *ROWS = CLEAN.splitlines()
SEMICOLONS = FRAME.to_csv(index=False, sep=";", decimal=",")


def load(content, kind="number", **keys):
    if content is not None:
        Path("data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    section = DataSection(**{"file": "data.csv", "target": -1, **keys})
    return samples.load(section, kind, LocalWorld(), 1, 0)


def complaint(content, **keys):
    with pytest.raises(InputError) as caught:
        load(content, **keys)
    return str(caught.value)


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "runs of spaces": "\n".join(f"  {line.replace(',', '   ')} " for line in [HEADER, *ROWS]),
    "spaces and quotes": FRAME.to_csv(index=False, sep=" "),
    "thousands": SEMICOLONS.replace("1200,5", "1.200,5"),
    "quoted thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "typeset minus": CLEAN.replace("-2", "\u22122"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": SEMICOLONS.encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "titles": f"Sales, by region\nExported 2024-01-05\n2024\n\n{CLEAN}",
    "padded title": f"Sales;;\n;;\n{SEMICOLONS}",
    "separator hint": f"sep=;\n{SEMICOLONS}",
    "commented header": f"# {CLEAN}",
    "blank rows": "\n".join(["", HEADER, "", ROWS[0], ",,", "  ", *ROWS[1:], "", ""]),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators below the header": "\n".join([HEADER, *(f"{row}," for row in ROWS)]),
    "padding": CLEAN.replace(",", " , "),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "index": FRAME.to_csv(),
    "index saved twice": FRAME.to_csv(index_label="Unnamed: 0"),
    "index as R writes it": "\n".join([HEADER, *(f"{k + 1},{row}" for k, row in enumerate(ROWS))]),
}


@pytest.mark.parametrize("target", [-1, " Y"])
@pytest.mark.parametrize("form", FORMS)
def test_a_text_form(form, target):
    found = load(FORMS[form], target=target)
    assert found.columns == NAMES
    assert np.array_equal(found.blocks[0].values, VALUES)


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", "   "])
@pytest.mark.parametrize("above", ["", "Some title\n\n"])
def test_no_header(separator, above):
    assert np.array_equal(load(above + "\n".join(ROWS).replace(",", separator)).blocks[0].values, VALUES)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("t.xlsx", lambda path: FRAME.to_excel(path, index=False)),
        ("t.xlsx", lambda path: FRAME.to_excel(path, startrow=2, startcol=1)),
        ("t.parquet", FRAME.to_parquet),
        ("t.npy", lambda path: np.save(path, VALUES)),
        ("t.npy", lambda path: np.save(path, FRAME.set_axis(list("abc"), axis=1).to_records(index=False))),
    ],
)
def test_other_formats(name, save):
    save(name)
    assert load(None, file=name).blocks[0].values == pytest.approx(VALUES, rel=1e-15)


def test_sheets_pickles_and_damaged_files():
    with pd.ExcelWriter("t.xlsx") as book:
        (2 * FRAME).to_excel(book, sheet_name="old", index=False)
        FRAME.to_excel(book, sheet_name="new", index=False)
    assert "--set data.sheet=new" in complaint(None, file="t.xlsx")
    assert load(None, file="t.xlsx", sheet="new").blocks[0].values == pytest.approx(VALUES)
    np.save("t.npy", np.array([[{}, 1]], dtype=object))
    assert "allow_pickle" in complaint(None, file="t.npy")
    assert "cannot be read" in complaint(Path("t.xlsx").read_bytes()[:500])


@pytest.mark.parametrize("mark", ["?", "NA", "", " NA ", "n/a"])
def test_missing_cells(mark):
    text = "\n".join([HEADER, f"9,{mark},9", *ROWS])
    assert "row 2, column 'unit price': the value is missing" in complaint(text)
    for content in (text, text.partition("\n")[2]):
        found = load(content, missing="drop")
        assert found.notes[0].startswith("Dropped 1 row ")
        assert found.blocks[0].values.tolist() == VALUES.tolist()


def test_text_labels():
    found = load("a,sick\n1,No\n2, yes\n3,no \n4,YES\n", "label")
    assert found.blocks[0].values.tolist() == [[1, -1], [2, 1], [3, -1], [4, 1]]
    assert load("1.5,b\n2,g\n", "label").classes == ["b", "g"]


@pytest.mark.parametrize(
    ("text", "key", "settings", "expected"),
    [
        ("a;y\n1,200;5\n3,450;6\n", "data.decimal", {"decimal": ","}, [[1.2, 5], [3.45, 6]]),
        ("a;y\n1,200;5\n3,450;6\n", "data.decimal", {"decimal": "."}, [[1200, 5], [3450, 6]]),
        ("a;y\n1.200;5\n3.450;6\n", "data.decimal", {"decimal": ","}, [[1200, 5], [3450, 6]]),
        ("y\n1,5\n2,25\n", "data.decimal", {"decimal": ","}, [[1.5], [2.25]]),
        ("0,1,2\n1.5,2,3\n", "data.header", {"header": True}, [[1.5, 2, 3]]),
        ("0,1,2\n1.5,2,3\n", "data.header", {"header": False}, [[0, 1, 2], [1.5, 2, 3]]),
        ("a,2\n4,5\n7,8\n", "data.header", {"header": True}, [[4, 5], [7, 8]]),
        ("a b y\n1 2 3\n4 6\n7 8 9\n", "Write NA", None, None),
        ("0.5,1.5,y\n4,5,6\n", "data.header", {"header": True}, [[4, 5, 6]]),
        ("Sales,2024 only\na,y\n1,2\n", "data.skip_rows", {"skip_rows": 1}, [[1, 2]]),
        ("a,y\n1,2\n".encode("utf-16")[:-1], "data.encoding", None, None),
        ("a,y\n" + "1,2\n" * 4 + "4,8\n", "data.skip_last=1", {"skip_last": 1}, [[1, 2]] * 4),
        ("a,y\n" + "1,2\n" * 4 + "4,8\n", "data.skip_last", {"skip_last": 0}, [[1, 2]] * 4 + [[4, 8]]),
        ("a;y\n0,5;1\n1.25;2\n", "another decimal mark", None, None),
    ],
)
def test_what_is_unclear_is_asked(text, key, settings, expected):
    assert key in complaint(text)
    if settings:
        assert load(text, **settings).blocks[0].values.tolist() == expected


@pytest.mark.parametrize(
    ("above", "below", "row"), [("", "15,30\n\nSource: me\n", 7), ("", "15,30\n3,6\n", 7), ("15,30\n", "", 2)]
)
def test_totals_are_noticed_wherever_they_are(above, below, row):
    samples = "".join(f"{k},{2 * k}\n" for k in range(1, 6))
    assert f"row {row} looks like totals" in complaint(f"a,y\n{above}{samples}{below}", missing="drop")


def test_another_code_page():
    data = "цена,y\n1,2\n".encode("cp1251")
    assert "data.encoding" in complaint(data, target="цена")
    assert load(data, target="цена", encoding="cp1251").blocks[0].values.tolist() == [[2, 1]]


@pytest.mark.parametrize("column", [[f"note {k}" for k in range(8)], pd.date_range("2024-01-01", periods=8)])
@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
def test_a_text_or_date_column_is_named_with_the_fix(name, column):
    frame = pd.concat([pd.DataFrame({"when": column}), pd.concat([FRAME, FRAME], ignore_index=True)], axis=1)
    getattr(frame, {"t.csv": "to_csv", "t.xlsx": "to_excel", "t.parquet": "to_parquet"}[name])(name, index=False)
    assert all(part in complaint(None, file=name) for part in ("column 'when'", "it holds", "data.exclude"))
    for keys in ({"features": NAMES[:2]}, {"exclude": "when"}):
        assert load(None, file=name, **keys).blocks[0].values == pytest.approx(np.vstack([VALUES, VALUES]))


def test_rows_are_counted_as_an_editor_shows_them():
    late = "\n".join(["Title", "", HEADER, *ROWS * 100, "", "1,2,oops"])
    assert "row 405, column 'y'" in complaint(late)
    assert "row 405" in complaint(f"{late},5,6")
    assert "row 2, column 'unit price'" in complaint("\n".join([HEADER, "1,oops,3", *ROWS]))


def test_agents_files_in_different_forms_and_what_check_says_of_them():
    Path("a.csv").write_bytes(f"Sales\n{SEMICOLONS}".encode("cp1252"))
    FRAME[NAMES[::-1]].rename(columns=str.upper).to_csv("b.csv")
    data = DataSection(files=["a.csv", "b.csv"], target="y")
    assert all(
        np.array_equal(b.values, VALUES) for b in samples.load(data, "number", LocalWorld(), 2, 0).blocks.values()
    )
    Path("c.yaml").write_bytes(
        "problem: {loss: squared}\t\r\nambiguity: {radius: 0.1}\r\ndata: {files: [a.csv, b.csv], target: größe}\r\n"
        "network: {topology: ring}".encode("utf-16")
    )
    said = commands.check("c.yaml", [])
    assert "a.csv: cp1252, semicolons, decimal commas, names in row 2, 1 title line skipped; 4 rows" in said
    assert "b.csv: utf-8, commas, names in row 1, index column left out" in said


@pytest.mark.parametrize(
    "content",
    [
        b"0 1\n1 2\n",
        "My network\r\nnode a;node b\r\n0;1;\r\n\r\n01;2;\r\n".encode("utf-16"),
        b'\xef\xbb\xbf"source","target"\r"New York","Oslo"\r"oslo", "Z\xc3\xbcrich"\r',
        "a\tb # first\nb\tç\n".encode("cp1252"),
    ],
)
def test_edge_lists(content):
    Path("edges.txt").write_bytes(content)
    assert sorted(graph_files.read(Path("edges.txt")).edges) == [(0, 1), (1, 2)]


def test_a_damaged_first_edge_is_not_taken_for_a_header():
    Path("edges.txt").write_text("from,to\nNaN,1\n1,2.0e0\n2,3\n3,4\n")
    with pytest.raises(InputError, match="line 2 joins"):
        graph_files.read(Path("edges.txt"))


BOMB = "\n".join(["a0: &a0 [1, 1]", *(f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]" for k in range(1, 20))])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (BOMB, "over 2,000,000 values"),
        ("a: &a [*a]", "nested more than 32"),
        ("a: " + "[" * 100_000, "nested more than 32"),
        ("\n".join(["a0: &a0 [1]", *(f"a{k}: &a{k} [*a{k - 1}]" for k in range(1, 99))]), "nested more than 32"),
        ("#" * 4_000_001, "4,000,000 bytes"),
    ],
    ids=["aliases", "endless alias", "brackets", "deep aliases", "bytes"],
)
def test_limits_on_a_config(text, expected):
    Path("c.yaml").write_text(text)
    with pytest.raises(InputError, match=expected):
        commands.check("c.yaml", [])


@pytest.mark.parametrize(
    "network", ["{topology: ring, agents: 1e9}", "{topology: complete, agents: 50000}", "{edges: [[0, 99999999999]]}"]
)
def test_limits_on_a_network(network):
    with pytest.raises(InputError, match=r"100,?000"):
        commands.check("regression", [f"network={network}"])


def test_limits_on_columns():
    assert "the 2,000 that can be used" in complaint("\n".join([",".join(["1.5"] * 2001)] * 2))
    assert "the limit is 20,000" in complaint("1," * 30_000)


@pytest.mark.parametrize(("text", "options"), [("2,5", {}), (2.5, {"decimal": ","}), ("2.5", {})])
def test_a_typed_number_in_a_workbook_is_never_parsed_again(text, options):
    values = [1.234, text, -1234.567, 1e-7, 7]
    pd.DataFrame({"a": values, 0.5: [0.125] * 5}).to_excel("book.xlsx", index=False)
    dataset = samples.load(DataSection(file="book.xlsx", header=True, **options), None, LocalWorld(), 1, 0)
    assert dataset.columns == ["a", "0.5"]
    assert dataset.blocks[0].values.T.tolist() == [[1.234, 2.5, -1234.567, 1e-7, 7], [0.125] * 5]


@pytest.mark.parametrize("suffix", ["gml", "graphml"])
def test_a_graph_file_keeps_its_numbered_labels(suffix):
    getattr(nx, f"write_{suffix}")(nx.star_graph([2, 0, 3, 1]), path := Path(f"star.{suffix}"))
    assert graph_files.read(path).adj[2].keys() == {0, 1, 3}

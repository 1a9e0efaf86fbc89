"""Columns as they are: categories, gaps, money, sites and roles."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import ROOT

from netdro import InputError, solve
from netdro.launch.config.data import DataSection
from netdro.launch.data import samples
from netdro.network.world import LocalWorld

AWKWARD = ROOT / "tests" / "data" / "awkward"


def shops(rows=60, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"size": random.normal(size=rows).round(3), "colour": random.choice(["red", "blue", "teal"], rows)}
    )
    effects = frame.colour.map({"red": 0, "blue": 2, "teal": -1})
    return frame.assign(
        town=np.repeat(["b", "a", "c"], rows // 3), y=(frame["size"] + effects + random.normal(size=rows)).round(3)
    )


def fit(loss="squared", radius=0, network=None, **data):
    return solve(
        {
            "problem": {"loss": loss},
            "ambiguity": {"radius": radius},
            "data": {"target": "y", **data},
            "network": network,
        }
    )


def load(text, kind="number", **keys):
    Path("t.csv").write_text(text, "utf-8")
    return samples.load(DataSection(**{"file": "t.csv", "target": -1, **keys}), kind, LocalWorld(), 1, 0)


def complaint(text, kind="number", **keys):
    with pytest.raises(InputError) as caught:
        load(text, kind, **keys)
    return str(caught.value)


def column(*cells, separator=","):
    return f"a{separator}y\n" + "".join(f'"{cell}"{separator}{k % 3}\n' for k, cell in enumerate(cells))


def test_categories_at_radius_zero_are_least_squares_on_dummies():
    frame = shops()
    design = pd.get_dummies(frame.drop(columns="y")).to_numpy(float)
    expected = design @ np.linalg.lstsq(design, frame.y)[0]
    result = fit(table=frame)
    assert result.predict(frame) == pytest.approx(expected, abs=1e-6)
    assert (result.objective, result.bound_box) == (pytest.approx(np.mean((frame.y - expected) ** 2)), None)


def test_agents_agree_on_levels_that_some_lack_or_spell_otherwise():
    frame = shops().drop(columns="town")
    parts = [part for _, part in frame.groupby("colour")]
    parts[0] = pd.concat([parts[0], parts[1][:2].assign(colour=" RED")])[["y", "colour", "size"]]
    result = fit(tables=[parts[1][2:], parts[0], parts[2]], network={"topology": "path"})
    assert result.x == pytest.approx(fit(table=frame).x, abs=1e-6)


def test_a_site_column_is_one_file_for_each_site():
    frame = shops()
    frame.loc[[3, 40], "size"] = np.nan
    frame.to_csv("all.csv", index=False)
    for town, part in frame.groupby("town"):
        part.drop(columns="town").to_csv(f"{town}.csv", index=False)
    keys = {"radius": 0.1, "network": {"topology": "path"}, "missing": "impute"}
    one, several = fit(file="all.csv", site="town", **keys), fit(files=["a.csv", "b.csv", "c.csv"], **keys)
    assert (one.x, one.objective) == (pytest.approx(several.x, rel=1e-7), pytest.approx(several.objective, rel=1e-9))
    assert ([agent.samples for agent in one.agents], one.names) == ([20] * 3, several.names)
    with pytest.raises(InputError, match="3 sites, but the network has 4 agents"):
        fit(file="all.csv", site="town", **{**keys, "network": {"topology": "path", "agents": 4}})


def test_gaps_get_the_networks_weighted_mean_or_a_level_of_their_own():
    tables = [
        pd.DataFrame(rows, columns=list("acwy"))
        for rows in ([[1, "u", 3, 0], [None, None, 1, 1]], [[5, "u", 1, 2], [9, "v", 1, None]])
    ]
    found = samples.load(
        DataSection(tables=tables, target="y", weight="w", missing="impute"), "number", LocalWorld(), 2, 0
    )
    assert found.columns == ["a", "c=(missing)", "y"]
    assert [block.values.tolist() for block in found.blocks.values()] == [[[1, 0, 0], [2, 1, 1]], [[5, 0, 2]]]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (
            ["$1,200", "$5", "-$3.50", "$-2", "($1,000.25)", "$ (4)", "$ -", "7"],
            [1200, 5, -3.5, -2, -1000.25, -4, 0, 7],
        ),
        (["1.200,5 €", "-3,25€", "(2,5 €)"], [1200.5, -3.25, -2.5]),
        (["12.3%", "-5 %", "(1.1%)", "0"], [0.123, -0.05, -0.011, 0]),
        (["(1.3)", "2", "#DIV/0!", "#VALUE!", "4.5-"], [-1.3, 2, -4.5]),
    ],
)
def test_money_percentages_brackets_and_spreadsheet_errors(cells, expected):
    assert load(column(*cells), missing="drop").blocks[0].values[:, 0].tolist() == expected


def test_a_target_in_dollars():
    expected = pd.read_csv(AWKWARD / "currency.csv").y.str.lstrip("$").astype(float)
    assert load((AWKWARD / "currency.csv").read_text()).blocks[0].values[:, -1].tolist() == expected.tolist()


def test_a_header_of_percentages_is_still_a_header():
    assert load("5%,95%\n1,2\n3,4\n").columns == ["5%", "95%"]


@pytest.mark.parametrize(
    ("cells", "expected", "fix"),
    [
        ([1, 2, "two", 4], "row 4, column 'a': 'two'", {"missing_values": "TWO", "missing": "drop"}),
        (
            [1.5, "none", "none", "none", 2.5],
            "'none' is not a finite number",
            {"missing_values": "none", "missing": "impute"},
        ),
        ([2, 3, "5more", 2], "data.categorical", {"categorical": "a"}),
        (["$1", "€2", "$3"], "mixes $ and €", {"exclude": "a"}),
        (["10%", "20", "30%"], "mixes bare numbers and %", {"exclude": "a"}),
        (["1 Jan 2024", "2 Jan 2024", "1 Jan 2024"], "holds dates", {"categorical": "a"}),
        ([f"name {k}" for k in range(30)], "free text", {"id": "a"}),
    ],
)
def test_a_column_that_cannot_be_used_is_named_with_a_fix_that_works(cells, expected, fix):
    assert expected in complaint(column(*cells))
    assert load(column(*cells), **fix).counts[0] >= 3


def test_a_site_that_has_only_a_word_for_a_column_of_numbers_is_an_error():
    tables = [pd.DataFrame({"a": cells, "y": 1.0}) for cells in (["unknown"] * 9, [1.5, 2.5])]
    with pytest.raises(InputError, match="'unknown' is not a finite number"):
        fit(tables=tables)


def test_all_unusable_columns_are_reported_at_once():
    said = complaint("a,b,c,d,y\n1,2024-01-01,,1,1\nx,2024-01-02,1,2,2\n3,2024-01-03,2,3,3\n")
    assert [f"column '{name}'" in said for name in "abcd"] == [True, True, True, False]


@pytest.mark.parametrize("separator", [",", ";"])
def test_a_number_that_stands_for_a_missing_value(separator):
    text = column(*(["-200,0", "1,5"] if separator == ";" else ["-200.0", "1.5"]), "-200", separator=separator)
    assert load(text, missing_values=-200, missing="drop").blocks[0].values.tolist() == [[1.5, 1]]


def test_rows_lost_to_one_column_are_blamed_on_it():
    text = (AWKWARD / "sparse-column.csv").read_text()
    assert "'notes_score' cost 21 of 24 rows" in complaint(text, "label", missing="drop")
    assert load(text, "label", missing="impute").counts == load(text, "label", exclude="notes_score").counts == [24]


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]", "arrow"])
def test_na_is_missing_in_every_kind_of_frame(dtype):
    frame = pd.DataFrame({"a": [1.0, 2, 3], "y": ["u", "NA", "v"]})
    frame = frame.convert_dtypes(dtype_backend="pyarrow") if dtype == "arrow" else frame.astype({"y": dtype})
    found = samples.load(DataSection(table=frame, target="y", missing="drop"), "label", LocalWorld(), 1, 0)
    assert (found.classes, found.counts) == (["u", "v"], [2])


def test_positive_labels():
    text = "a,y\n1,0\n2,1\n3,2\n4,0\n"
    found = load(text, "label", positive=[1, 2.0])
    assert (found.classes, found.blocks[0].values[:, 1].tolist()) == (["0", "1|2"], [-1, 1, 1, -1])
    assert load(text, "label", positive=0).blocks[0].values[:, 1].tolist() == [1, -1, -1, 1]
    assert "has no label '7'" in complaint(text, "label", positive=7)
    assert "only for the losses logistic and hinge" in complaint(text, positive=1)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("header", ["", "cap,smell,kind\n"])
def test_a_table_of_words_alone(separator, header):
    found = load((header + "x,p,e\nb,a,p\nx,p,p\nx,a,e\n").replace(",", separator), "label")
    assert found.blocks[0].values[:, 0].tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize(
    ("weight", "expected"), [(-1, "cannot be negative"), ("heavy", "not a finite number"), (1e-200, "lighter")]
)
def test_a_wrong_weight(weight, expected):
    assert expected in complaint(f"a,w,y\n1,1,1\n2,{weight},2\n3,1,4\n", weight="w")


def test_a_merged_cell_holds_its_value_in_every_row():
    shops().set_index(["town", "size"]).to_excel("t.xlsx")
    assert fit(file="t.xlsx").objective == pytest.approx(fit(table=shops()).objective)


def test_a_word_among_numbered_labels_is_no_third_class():
    text = "a,y\n1,0\n2,1\n3,one\n4,0\n5,1\n"
    assert "row 4, column 'y': 'one'" in complaint(text, "label")
    assert load(text, "label", categorical="y").classes == ["0", "1", "one"]


def test_a_header_that_is_merged_over_two_rows_below_a_title():
    sheet = (book := openpyxl.Workbook()).active
    for row in (["Sales"], ["a", "b", "y"], [], [1, 2, 3], [4, 5, 7]):
        sheet.append(row)
    for letter in "ABC":
        sheet.merge_cells(f"{letter}2:{letter}3")
    book.save("t.xlsx")
    found = samples.load(DataSection(file="t.xlsx", target="y"), "number", LocalWorld(), 1, 0)
    assert found.blocks[0].values.tolist() == [[1, 2, 3], [4, 5, 7]]


def test_row_numbers_as_r_writes_them_with_a_blank_line():
    assert load("a,y\n1,5,6\n2,7,9\n\n3,4,1\n").blocks[0].values.tolist() == [[5, 6], [7, 9], [4, 1]]

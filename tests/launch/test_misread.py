"""Files that once gave a wrong model: each gives its clean twin's, at once or after the advice in its error."""

import io
import re
import shutil
from datetime import timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from fitting import QUICK, advice_in, fit, model, noise, write
from support import ROOT, netdro_here, stored
from test_tables import complaint, load

from netdro import Result

TABLES = ROOT / "tests" / "data" / "tables"


@pytest.mark.parametrize(
    ("folder", "given", "twin"),
    [
        ("labels-by-site", "yaT.csv yb01.csv", "ya01.csv yb01.csv"),
        ("tabs-read-as-spaces", "silent.tsv", "clean.csv"),
        ("tabs-read-as-spaces", "wards.tsv", "clean.csv"),
        ("short-rows", "quoted.csv", "clean.csv"),
        ("parquet-index", "index.parquet", "clean.csv"),
        ("codes-merged", "codes.csv --set=data.categorical=[dx]", "clean.csv"),
        ("codes-merged", "codes.csv", "clean.csv"),
        ("second-header-row", "merged.xlsx", "clean.csv"),
        ("money-left-out", "lakh.csv", "clean.csv"),
        ("amount-taken-for-date", "ytd.csv", "clean.csv"),
        ("wrapped-header", "wrapped.csv", "clean.csv"),
        ("repeated-name", "labels.csv --exclude=Complete?", "clean.csv"),
    ],
)
def test_it_gives_the_model_of_its_twin(folder, given, twin):
    shutil.copytree(TABLES / folder, ".", dirs_exist_ok=True)
    assert model(*given.split()) == pytest.approx(model(*twin.split()), rel=1e-6)


@pytest.mark.parametrize(
    ("folder", "given", "cause", "twin"),
    [
        (
            "units-by-site",
            "a.csv b-bare.csv",
            "'b' has % at a.csv, and bare numbers at b-bare.csv",
            "a.csv b-clean.csv",
        ),
        ("labels-by-site", "yaYes.csv ybY.csv", "no, yes at yaYes.csv, and N, Y at ybY.csv", "ya01.csv yb01.csv"),
        ("labels-by-site", "yaYes.csv yb01.csv", "no, yes at yaYes.csv, and 0, 1 at yb01.csv", "ya01.csv yb01.csv"),
        ("totals-fitted", "all-shops.xlsx", "row 42 looks like totals", "clean.csv"),
        ("totals-fitted", "unlabelled.xlsx", "row 42 looks like totals", "clean.csv"),
        ("ticked-options", "ticks.csv", "'1,2' could be a list", "clean.csv"),
        ("second-header-row", "survey.csv", "row 2 is unlike all below it", "survey-clean.csv"),
        ("second-header-row", "units.csv", "row 2 is unlike all below it", "clean.csv"),
        ("repeated-name", "labels.csv", "two columns are named 'Complete?'", "clean.csv"),
        ("decimal-advice", "early-semi.csv", "'1.800' could be a number of thousands", "clean.csv"),
    ],
)
def test_its_first_advice_gives_the_model_of_its_twin_and_all_its_advice_works(folder, given, cause, twin):
    shutil.copytree(TABLES / folder, ".", dirs_exist_ok=True)
    if folder == "decimal-advice":
        Path("clean.csv").write_text(Path(given).read_text().replace(".", ""))
    refused = fit(*given.split())
    assert (refused.returncode, cause in refused.stderr) == (2, True), refused.stderr
    first, *others = advice_in(refused.stderr).values()
    assert model(*given.split(), *first) == pytest.approx(model(*twin.split()), rel=1e-6)
    for options in others:
        assert fit(*given.split(), *options).returncode == 0


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("units-by-site/usd.csv units-by-site/yen.csv", "'a' has $ at usd.csv, and ¥ at yen.csv"),
        ("short-rows/short.csv", "row 11 has 2 cells, but the table has 3"),
        ("stray-quote/stray.csv", "row 12 opens a quote that swallows the next 35 rows"),
        ("units-by-site/a.csv units-by-site/../units-by-site/a.csv", "a.csv is listed 2 times"),
    ],
)
def test_only_the_file_can_be_mended(given, cause):
    refused = fit(*(TABLES / name for name in given.split()))
    assert (refused.returncode, cause in refused.stderr) == (2, True), refused.stderr


def test_levels_called_total_and_average_are_levels():
    folder = TABLES / "level-taken-for-total"
    model(folder / "knee.csv")
    assert sorted(stored("run")["encoding"]["categories"]["replacement"]) == ["Partial", "Total"]
    model(folder / "train.csv")
    done = netdro_here("predict", "run", folder / "new.csv")
    expected = Result.load("run").predict(pd.read_csv(folder / "new.csv"))
    assert (pd.read_csv(io.StringIO(done.stdout)).y.tolist(), done.stderr) == (pytest.approx(expected), "")


def test_a_decimal_comma_may_be_set_without_quotes_in_yaml():
    file = TABLES / "decimal-advice" / "early-semi.csv"
    assert model(file, "--set=data.decimal=,") == model(file, "--set=data.decimal=comma")


# Records


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b,y\n1,2,3\n4,1,200,6\n7,8,9\n", "row 3 has 4 cells"),
        ("y,a,b\n1,2,\n4,1,200,\n7,8,9\n", "row 3 has 4 cells"),
        ('a,b,y\n1,"two\nlines",3\n\n4,5\n7,8,9\n', "row 5 has 2 cells"),
        ('a,b,y\n1,2,3\n4,"5,6\n7,8,9\n1,2,3\n', "row 3 opens a quote"),
        ('a,y,b\n1,2,u\n4,5,"v\n7,8,u\n1,2,v\n', "row 3 opens a quote"),
        ('a,b,y\nu,v,w\nu,"v,x\nt,v,w\nt,s",x\nu,v,w\n', "row 3 opens a quote"),
    ],
)
def test_a_damaged_record_is_named(text, cause):
    assert cause in complaint(text, missing="impute")


@pytest.mark.parametrize(
    "text",
    [
        'note,a,y\n"12 Main St, Apt 4\nSpringfield, IL, 62704",1,2\n"x\n\ny, z\n1, 2",3,5\n',
        "note,a,y\nu,1,2\nnote,a,y\nv,3,5\n",
        "note,a,y\nu,1,2\nv,3,5\nSource: the ward's books\n",
        "note,a,y\nu,1,2\nv,3,5\n,,\nSource: the ward's books,,\n",
        'note, a, y\n"u, v", 1, 2\n "w",  "3", 5\n',
        "Group,Group,y\nnote,a,\nu,1,2\nv,3,5\n",
    ],
)
def test_clutter_is_no_row(text):
    assert load(text, target="y", exclude="note").blocks[0].values.tolist() == [[1, 2], [3, 5]]


def test_padding_hides_neither_a_quote_nor_an_empty_last_cell():
    found = load(' "u, v", 1\n "w", 2, \n w, 4, \n')
    assert (found.encoding.categories, found.rows) == ({"column 0": ["w", "u, v"]}, 3)


def test_a_tab_before_the_last_cell_does_not_beat_runs_of_spaces():
    text = "".join(f'{k}.5   8   307.0   7{k}\t"ford torino"\n' for k in range(5))
    assert load(text, target=0, exclude=4).blocks[0].values[1].tolist() == [8, 307, 71, 1.5]


def test_a_key_for_one_file_leaves_the_others_whole():
    write("a.csv", a=noise(), y=noise(seed=1))
    write("b.csv", a=[*noise(seed=2), noise(seed=2).sum()], y=[*noise(seed=3), noise(seed=3).sum()])
    options = advice_in(fit("a.csv", "b.csv").stderr)["To leave it out, and all below it"]
    assert fit("a.csv", "b.csv", *options).returncode == 0
    assert netdro_here("run", "run/config.yaml", "--transport=local", "--out=again").returncode == 0
    assert [agent["samples"] for agent in stored("again")["agents"]] == [60, 60]
    for file in ("a.csv", "b.csv"):
        Path(file).write_text(f"{Path(file).read_text()}7,7\n")
    shared = "--set=data.skip_last=1"
    model("a.csv", "b.csv", shared, *advice_in(fit("a.csv", "b.csv", shared).stderr).popitem()[1])
    assert [agent["samples"] for agent in stored("run")["agents"]] == [60, 60]


# Cells


@pytest.mark.parametrize(
    "spelling",
    ["{:,.2f} kg", "{:.2f}kg", "CHF {:,.2f}", "{:,.2f} EUR", "R$ {:,.2f}", "Rs. {:,.2f}", "{:.2f} mg/dL", "{:.2f} °C"],
)
def test_numbers_with_a_unit(spelling):
    amounts = (noise() * 30).round(2)
    twin = model(write("twin.csv", a=amounts, y=noise(seed=1)))
    assert model(write("t.csv", a=list(map(spelling.format, amounts)), y=noise(seed=1))) == pytest.approx(twin)


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
def test_durations_are_seconds(name):
    seconds = (noise() * 100).round()
    twin = model(write("twin.csv", a=seconds, y=noise(seed=1)))
    frame = pd.DataFrame({"a": pd.to_timedelta(seconds, "s"), "y": noise(seed=1)})
    if name == "t.xlsx":
        book = openpyxl.Workbook()
        for row in [["a", "y"], *([timedelta(seconds=a), y] for a, y in zip(seconds, frame.y, strict=True))]:
            book.active.append(row)
        book.save(name)
    else:
        (frame.to_csv if name == "t.csv" else frame.to_parquet)(name, index=False)
    assert model(name) == pytest.approx(twin)


@pytest.mark.parametrize(("spelling", "factor"), [("{} mg", 1), ("{}:00", 60)])
def test_a_few_amounts_are_levels_with_a_warning_whose_advice_works(spelling, factor):
    amounts = np.resize([5, 10, 20], 60)
    done = fit(write("t.csv", a=list(map(spelling.format, amounts)), y=noise()))
    assert "is fitted as a category" in done.stdout
    twin = model(write("twin.csv", a=factor * amounts, y=noise()))
    assert model("t.csv", *advice_in(done.stdout)["For numbers"]) == pytest.approx(twin)


@pytest.mark.parametrize("spelling", ["Ward {}", "{}A", "E{}.10", "MAD{:03}", "ICD 250.{:02}", "{}th Ave"])
def test_names_with_a_number_stay_levels(spelling):
    model(write("t.csv", a=[spelling.format(k % 12) for k in range(60)], y=noise()))
    assert len(stored("run")["encoding"]["categories"]["a"]) == 12


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["123456789012345678", "123456789012345679"], None),
        (["1.1", "1.10"], None),
        (["250", "250.0", "V30"], None),
        (["02139", "10001"], None),
        (["1", "1.0", "2.50"], ["1", "2.5"]),
        (["+1", "1.00", "-1"], ["-1", "1"]),
    ],
)
def test_codes_stay_as_they_were_typed(cells, levels):
    found = load("a,y\n" + "".join(f"{cell},{k}\n" for k, cell in enumerate(cells)), categorical="a")
    assert sorted(found.encoding.categories["a"]) == (levels or cells)


def test_each_column_has_its_own_decimal_mark_whatever_the_order_of_the_rows():
    rows = [f"1.{k:03};{k},5;{k}.25" for k in range(200, 500)] + ["1.200,5;7;8"]
    for ordered in (rows, rows[::-1]):
        values = load("a;b;y\n" + "\n".join(ordered)).blocks[0].values
        assert (values.min(axis=0).tolist(), values.max(axis=0).tolist()) == ([1200, 7, 8], [1499, 499.5, 499.25])


@pytest.mark.parametrize("cells", [["1", "1,2", "1,3"], ["0", "2", "0,1"], ["-99", "3", "3,1"], ["1", "1,5", "2,5"]])
def test_commas_in_a_column_of_small_numbers_are_lists_beside_points_and_decimals_beside_commas(cells):
    assert "could be a list" in complaint("a,y\n" + "".join(f'"{cell}",{k}.25\n' for k, cell in enumerate(cells)))
    found = load("a;y\n" + "".join(f"{cell};{k},25\n" for k, cell in enumerate(cells)))
    assert found.blocks[0].values[:, 0].tolist() == [float(cell.replace(",", ".")) for cell in cells]


@pytest.mark.parametrize(("spelling", "code"), [("{} kg", -99), ("{}%", -99), ("{},5", "-99,5")])
def test_a_missing_code_is_found_however_its_column_is_written(spelling, code):
    text = "a;y\n" + "".join(f"{spelling.format(a)};{a % 5}\n" for a in [-99, *range(100, 120)])
    assert load(text, missing_values=[code], missing="drop").rows == 20


def test_an_index_that_names_the_rows_is_left_out_at_every_site_and_takes_no_position():
    for k in range(2):
        ids = pd.Index(np.arange(60) * (1 + 9 * k) + 100 * k, name="id")
        pd.DataFrame({"y": noise(seed=k), "a": noise(seed=k + 2)}, ids).to_parquet(f"{k}.parquet")
    done = netdro_here("fit", "0.parquet", "1.parquet", "--target=0", *QUICK, "--out=run")
    assert (stored("run")["columns"], "The index 'id' is left out" in done.stdout) == (["a", "y"], True)


def test_fit_opens_each_file_once(monkeypatch):
    files = [write(f"{k}.csv", a=noise(seed=k), zip=np.resize([11, 12, 13], 60), y=noise(seed=9)) for k in range(2)]
    opened, open_ = [], Path.open
    monkeypatch.setattr(
        Path, "open", lambda path, *rest, **keys: opened.append(path.name) or open_(path, *rest, **keys)
    )
    model(*files)
    assert [opened.count(file) for file in files] == [1, 1]


def test_dates_as_numbers_need_their_range_as_well_as_their_name():
    days = np.random.default_rng(0).integers(45_000, 45_400, 60)
    model(write("t.csv", order_date=days, paid_to_date=days[::-1], date_total=days * 3, y=noise()))
    assert stored("run")["names"] == ["paid_to_date", "date_total", "intercept"]


def test_a_missing_code_is_found_in_32_bits_and_only_in_its_column():
    frame = pd.DataFrame({"a": np.float32([-99.9, 1, 2]), "chol": [5, 0, 7], "y": [0, 1, 0]})
    frame.to_parquet("t.parquet")
    for codes, kept in (([-99.9], [1, 2]), ({"chol": [0], "A": -99.9}, [2])):
        found = load(None, file="t.parquet", missing_values=codes, missing="drop")
        assert found.blocks[0].values[:, 0].tolist() == kept
    assert "Did you mean 'chol'?" in complaint(None, file="t.parquet", missing_values={"cohl": [0]})


def test_a_cell_merged_over_rows_and_columns_fills_them_all():
    book = openpyxl.Workbook()
    for row in (["a", "b", "y"], [1, None, 3], [None, None, 4], [5, 6, 9]):
        book.active.append(row)
    book.active.merge_cells("A2:B3")
    book.save("t.xlsx")
    assert load(None, file="t.xlsx").blocks[0].values.tolist() == [[1, 1, 3], [1, 1, 4], [5, 6, 9]]


def test_na_can_be_a_label():
    done = fit(write("t.csv", a=noise(), y=np.resize(["NA", "EU", "AS"], 60)))
    assert "Dropped 20 rows" in done.stdout
    model("t.csv", *advice_in(done.stdout)["If a cell such as NA is a label of 'y'"])
    assert stored("run")["classes"] == ["AS", "EU", "NA"]
    assert re.search(r"samples +60", netdro_here("evaluate", "run", "t.csv").stdout)


# Runs of an earlier release


def test_an_earlier_run_keeps_its_reading():
    """It merged codes, took kilograms for levels, and knew no units. Its own predictions are stored beside it."""
    folder = ROOT / "tests" / "stored" / "codes"
    assert netdro_here("export", folder, "model.json").returncode == 0
    for source in (folder, "model.json"):
        done = netdro_here("predict", source, folder / "t.csv")
        found, expected = (pd.read_csv(file).y.tolist() for file in (io.StringIO(done.stdout), folder / "expected.csv"))
        assert (found, done.stderr) == (pytest.approx(expected), "")


def test_an_earlier_run_still_fills_short_rows_and_says_so():
    Path("new.csv").write_text("dx,card,month,mass,share\n" + "V30,1,01,61 kg,5%\n" * 2 + "V30,1,01,61 kg\n")
    done = netdro_here("predict", ROOT / "tests" / "stored" / "codes", "new.csv")
    assert (len(done.stdout.splitlines()), "lack their last cells" in done.stderr) == (4, True)


def test_an_earlier_checkpoint_with_padded_levels_resumes():
    shutil.copytree(ROOT / "tests" / "stored" / "codes", ".", dirs_exist_ok=True)
    more = "--set=algorithm.max_rounds=500"
    done = netdro_here("run", "cut/config.yaml", "--out=cut", "--resume", "--transport=local", more)
    assert (done.returncode, "Resuming after round" in done.stdout) == (0, True), done.stderr

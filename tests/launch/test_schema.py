"""One schema for a run: the sites agree on it, however they save their files, and a new table is read with it."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from fitting import QUICK, advice_in, fit, model, noise, write
from support import netdro, netdro_here, stored

from netdro import Result

MASKED = "--set=network.masked=true"


def sites(*columns, target=None):
    """A file for each, with that column as `a`."""
    targets = target or [noise(seed=10 + k) for k in range(len(columns))]
    return [
        write(f"site-{k}.csv", a=cells, b=noise(seed=20 + k), y=np.resize(targets[k], 60))
        for k, cells in enumerate(columns)
    ]


def spelled(spelling, seed, factor=1.0):
    return [spelling.format(value) for value in (factor * noise(seed=seed)).round(4)]


def warnings():
    return " ".join(note for note in stored("run")["notes"] if "stand apart" not in note and "Warning" in note)


@pytest.mark.parametrize(
    ("usual", "odd", "said"),
    [
        ("{}%", "{}", "% at site-0.csv, site-1.csv, and bare numbers at site-2.csv"),
        ("{} kg", "{} lbs", "kg at site-0.csv, site-1.csv, and lb at site-2.csv"),
        ("{} kg", "{}", "kg at site-0.csv, site-1.csv, and bare numbers at site-2.csv"),
        ("${}", "CHF {}", "$ at site-0.csv, site-1.csv, and chf at site-2.csv"),
    ],
)
def test_other_units_are_refused_and_the_sites_are_named_unless_masked(usual, odd, said):
    files = sites(spelled(usual, 0), spelled(usual, 1), spelled(odd, 2))
    assert f"column 'a' has {said}" in fit(*files).stderr
    masked = fit(*files, MASKED)
    assert (masked.returncode, "column 'a' has" in masked.stderr, "site-" in masked.stderr) == (2, True, False)


@pytest.mark.parametrize(
    ("usual", "other", "factor"),
    [("{}%", "{}", 0.01), ("€{}", "{} EUR", 1), ("${}", "{}", 1), ("{} hour", "{} Hours", 1)],
)
def test_one_unit_may_be_written_in_two_ways(usual, other, factor):
    expected = model(*sites(spelled(usual, 0), spelled(usual, 1)))
    assert model(*sites(spelled(usual, 0), spelled(other, 1, factor))) == pytest.approx(expected)


@pytest.mark.parametrize("masked", [[], [MASKED]])
@pytest.mark.parametrize(("usual", "rare", "unit"), [("{} mg", "7 zqx", "zqx"), ("${}", "¥7", "¥")])
def test_a_unit_that_one_cell_has_stays_at_home_and_is_still_refused(usual, rare, unit, masked):
    bare = np.resize(["5", "10"], 60)
    files = sites(list(map(usual.format, bare)), [rare, *bare[1:]], bare)
    done = fit(*files, "--set=data.min_rows=5", "--set=network.log=true", *masked)
    logs = [json.loads(line) for path in Path("run").glob("messages/*.jsonl") for line in path.read_text().splitlines()]
    assert (done.returncode, "column 'a' has" in done.stderr, bool(logs)) == (2, True, True)
    assert unit not in done.stderr + json.dumps(logs, ensure_ascii=False)


def test_small_percentages_could_be_either():
    assert "bare numbers at site-1.csv" in fit(*sites(spelled("{}%", 0, 0.01), spelled("{}", 1, 0.01))).stderr


@pytest.mark.parametrize(
    ("shown", "other", "unit"),
    [("0.0%", "{}", "%"), ("[$€-407] #,##0.00", "${}", "€"), ("[$JPY] 0", "${}", "¥"), ('0.0" kg"', "{} lb", "kg")],
)
def test_a_workbook_shows_its_unit_in_its_format(shown, other, unit):
    book = openpyxl.Workbook()
    for row in [["a", "b", "y"], *zip(noise(seed=5) / 100, noise(seed=6), noise(seed=7), strict=True)]:
        book.active.append(list(row))
        book.active.cell(book.active.max_row, 1).number_format = shown
    book.save("t.xlsx")
    assert f"'a' has {unit} at t.xlsx, and " in fit("t.xlsx", *sites(spelled(other, 0))).stderr


def test_numbers_at_one_site_and_words_at_another():
    files = sites(noise(), np.resize(["low", "high"], 60), np.resize(["low", "high"], 60))
    assert "holds numbers at site-0.csv, and words at site-1.csv, site-2.csv" in fit(*files).stderr


@pytest.mark.parametrize(
    "labels",
    [
        ([0, 1], [1, 2]),
        ([-1, 1], [0, 1]),
        (["low", "mid", "high"], ["L", "M", "H"]),
        (["no", "yes", "unsure"], ["N", "Y", "unsure"]),
    ],
)
@pytest.mark.parametrize("pooled", [False, True])
def test_a_target_that_sites_code_differently_is_refused(labels, pooled):
    files = sites(noise(), noise(seed=1), target=labels)
    if pooled:
        pd.concat([pd.read_csv(file).assign(place=file) for file in files]).to_csv("t.csv", index=False)
        files = ["t.csv", "--site=place"]
    refused = fit(*files)
    assert all(words in refused.stderr for words in ("the target 'y' has", "at site-0.csv", "at site-1.csv"))
    assert [fit(*files, *options).returncode for options in advice_in(refused.stderr).values()].count(2) == 0


def test_the_first_way_to_match_two_pairs_of_labels_goes_by_their_initials():
    refused = fit(*sites(noise(), noise(seed=1), target=(["no", "yes"], ["nein", "ja"])))
    assert list(advice_in(refused.stderr))[:2] == ["If yes and ja are the same", "If yes and nein are the same"]


def test_amounts_are_not_taken_for_labels_where_each_site_has_two():
    done = fit(*sites(noise(), noise(seed=1), noise(seed=2), target=([0, 1], [0, 1], [0, 1234.5])), MASKED)
    assert (done.returncode, stored("run")["classes"]) == (0, [])


def test_a_flag_that_sites_code_differently_gets_a_warning():
    model(*sites(np.resize([False, True], 60), np.resize([1, 2], 60)))
    assert "codes of 'a': it has 0 and 1 at site-0.csv, and 1 and 2 at site-1.csv" in warnings()


def test_sites_with_one_label_each_are_no_disagreement():
    model(*sites(noise(), noise(seed=1), target=(["no"], ["yes"])))
    assert (stored("run")["classes"], warnings().count("no levels")) == (["no", "yes"], 0)


def test_a_site_that_may_spell_the_positive_label_otherwise():
    model(*sites(noise(), noise(seed=1), target=(["no", "yes"], ["N", "Y"])), "--set=data.positive=yes")
    assert "none of data.positive, at site-1.csv" in warnings()
    assert "No row has the label yes" in netdro_here("evaluate", "run", "site-1.csv").stderr


@pytest.mark.parametrize("masked", [[], [MASKED]])
def test_sites_that_share_no_level_get_a_warning(masked):
    short, long = np.resize(["M", "F"], 60), np.resize(["male", "female"], 60)
    model(*sites(short, long, short, long), *masked)
    where = "F, female, M, male, of which some site" if masked else "F, M at site-0.csv, site-2.csv"
    assert f"share few or no levels of 'a': {where}" in warnings()
    model(*sites(*(np.resize(levels, 60) for levels in (["u", "v"], ["u", "v", "w"], ["u"]))), *masked)
    assert "no levels" not in warnings()


@pytest.mark.parametrize(("factor", "said"), [(1 / 38.67, "times smaller"), (2.2, "times larger"), (1.3, None)])
def test_a_site_on_another_scale_gets_a_warning(factor, said):
    files = sites(noise(), noise(seed=1), factor * noise(seed=2))
    model(*files)
    assert all(words in warnings() for words in ("'a': at site-2.csv", said)) if said else "unit" not in warnings()
    model(*files, MASKED)
    assert (bool(said), False) == ("unit of 'a'" in warnings(), "site-2" in warnings())


def test_a_number_that_a_spreadsheet_has_stripped_is_the_same_level():
    model(*sites(np.resize(["02139", "10001"], 60), np.resize([2139.0, 10001.0], 60)), "--set=data.categorical=a")
    assert sorted(stored("run")["encoding"]["categories"]["a"]) == ["02139", "10001"]


@pytest.mark.slow
@pytest.mark.parametrize("masked", [[], [MASKED, "--set=data.min_rows=3"]])
def test_ranks_find_the_same_differences(masked):
    levels = np.resize(["M", "F"], 60)
    cases = [spelled("{}%", 0), spelled("{}%", 1), spelled("{}", 2)], [levels, levels, np.char.add(levels, "x")]
    for columns in [*cases, [noise(), noise(seed=1), noise(seed=2) / 40]]:
        files = sites(*columns)
        here = fit(*files, *masked)
        apart = netdro("fit", *files, "--target=y", *QUICK, *masked, "--out=apart", "--overwrite", ranks=3)
        assert apart.returncode == here.returncode
        assert here.stderr in apart.stderr if here.returncode else stored("apart")["notes"] == stored("run")["notes"]
    assert "listed 2 times" in netdro("fit", *files[:2], files[0], "--target=y", *masked, ranks=3).stderr


# A new table


def predicted(text, *options):
    Path("new.csv").write_text(text, "utf-8")
    done = netdro_here("predict", "run", "new.csv", *options)
    return (pd.read_csv(io.StringIO(done.stdout)).y.tolist() if done.returncode == 0 else None), done.stderr


@pytest.mark.parametrize(
    ("trained", "same", "refused"),
    [
        ("{}%", ["0.48"], ["48", "$48"]),
        ("{}", ["$48"], ["48%", "48 kg"]),
        ("${}", ["48", "48 USD"], ["€48"]),
        ("{} kg", ["48KG", "48"], ["48 lb"]),
    ],
)
def test_a_new_table_must_have_the_runs_units(trained, same, refused):
    model(*sites(spelled(trained, 0)))
    expected, _ = predicted(f"a,b\n{trained.format(48)},50\n")
    for cell in same:
        assert predicted(f"a,b\n{cell},50\n")[0] == pytest.approx(expected)
    for cell in refused:
        found, said = predicted(f"a,b\n{cell},50\n")
        assert (found, "but the model was fitted to" in said) == (None, True)
        for options in list(advice_in(said).values())[:1]:
            assert predicted(f"a,b\n{cell},50\n", *options)[0] == pytest.approx(expected)


def test_the_runs_marks_header_and_codes_settle_what_a_new_table_leaves_in_doubt():
    rows = [f"{a * 30:,.1f}".translate(str.maketrans(",.", ".,")) + f";{k % 7};{k}" for k, a in enumerate(noise())]
    Path("t.csv").write_text("\n".join(["a;b;y", "kg;mg;s", *rows]))
    model("t.csv", "--set=data.header_rows=2", "--set=data.missing_values={b: [0]}")
    expected, _ = predicted("a,b\n1500,\n")
    found, said = predicted("a;b\nkg;mg\n1.500;0\n")
    assert (found, "1.500 is read with a decimal comma, as in training" in said) == (expected, True)


def test_a_code_that_training_did_not_see_is_new_however_like_another():
    model(*sites(np.resize(["042", "V30"], 60)), "--set=data.categorical=a")
    assert predicted("a,b\n42,50\n") == predicted("a,b\n042,50\n")
    assert "new level: 0042" in predicted("a,b\n0042,50\n")[1]


# One table in many forms


def patients(random, rows=90):
    frame = pd.DataFrame(
        {
            "body mass": random.normal(75, 12, rows).round(random.integers(1, 4)),
            "income": random.integers(300, 9000, rows),
            "share": random.integers(20, 980, rows) / 1000,
            "ward": random.choice(["Ward 3", "Zürich, Süd", "Total", 'the "annex"'], rows),
            "code": random.choice(["042", "0042", "V30"], rows),
            "smokes": random.random(rows) < 0.4,
        }
    )
    frame.loc[random.random(rows) < 0.05, "body mass"] = np.nan
    score = frame.income / 3000 + frame.share + frame.smokes + (frame.code == "042") + random.normal(size=rows)
    return frame.assign(y=score > score.median() if random.random() < 0.5 else score.round(2))


def saved(frame, stem, random):
    """In a random dialect, with the columns in a random order."""

    def pick(*options):
        return options[random.integers(len(options))]

    frame = frame[random.permutation(frame.columns)].rename(columns=pick(str, str.upper))
    if (kind := pick("csv", "csv", "csv", "csv", "xlsx", "parquet")) != "csv":
        getattr(frame, f"to_{kind.replace('xlsx', 'excel')}")(f"{stem}.{kind}", index=False)
        return f"{stem}.{kind}"

    marks, grouping = pick(",.", ".,", " ,", "'."), pick("", ",")
    currency, gap, truth = pick("{}", "€{}", "{} EUR"), pick("", "NA", "#N/A"), pick(str, int, lambda x: str(x).upper())
    as_percent = pick(False, True)

    def text(name, value):
        if isinstance(value, bool | str):
            return value if isinstance(value, str) else truth(value)
        if np.isnan(value):
            return gap
        number = f"{round(100 * value, 1)}%" if name == "share" and as_percent else f"{value:{grouping}}"
        return (currency if name == "income" else "{}").format(number.translate(str.maketrans(",.", marks)))

    names = list(frame)
    rows = [names, *([text(name.lower(), cell) for name, cell in row.items()] for row in frame.to_dict("records"))]
    rows = pick([], [["Patients, by ward"], []]) + rows + pick([], [[]], [[], ["Source: the ward's books"]])
    encoding, quoting = pick("utf-8", "utf-8-sig", "utf-16", "cp1252"), pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    with Path(f"{stem}.csv").open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=pick(*",;\t|"), quoting=quoting, lineterminator=pick("\n", "\r\n")).writerows(rows)
    return f"{stem}.csv"


def in_random_forms(seed):
    """Whether it was refused. Otherwise its model and its predictions are checked against those of the plain file."""
    random = np.random.default_rng(seed)
    frame = patients(random)
    frame.to_csv("plain.csv", index=False)
    objective = model("plain.csv")[0]
    expected = pd.read_csv(io.StringIO(netdro_here("predict", "run", "plain.csv").stdout))
    column = "score" if "score" in expected else "y"

    order = random.permutation(len(frame))
    order = order[np.argsort(frame.income.values[order], kind="stable")] if random.random() < 0.3 else order
    parts = np.array_split(order, random.integers(1, 5))
    done = fit(*(saved(frame.iloc[rows], f"site-{k}", random) for k, rows in enumerate(parts)))
    if done.returncode == 0:
        assert Result.load("run").objective == pytest.approx(objective, rel=2e-4)
        done = netdro_here("predict", "run", saved(frame.drop(columns="y"), "new", random))
    if done.returncode == 0:
        found = pd.read_csv(io.StringIO(done.stdout)).rename(columns=str.lower)
        assert found[column].tolist() == pytest.approx(expected[column].tolist(), abs=0.02)
    assert done.returncode == 0 or advice_in(done.stderr), done.stderr
    return done.returncode != 0


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in (20, 40, 60, 80))])
def test_one_table_in_any_dialect_order_and_split_gives_one_model_or_a_refusal(first):
    assert sum(map(in_random_forms, range(first, first + 20))) <= 6

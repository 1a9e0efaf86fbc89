"""The options in an error about a table work when they are pasted into a shell."""

from pathlib import Path

import pandas as pd
import pytest
from fitting import advice_in, fit, noise, write


def two_sheets():
    with pd.ExcelWriter("t.xlsx") as book:
        for name in ("Q1, 2024", "it's"):
            pd.DataFrame({"a": noise(), "y": noise(seed=1)}).to_excel(book, sheet_name=name, index=False)
    return ["t.xlsx"]


def with_cells(name, *cells, settings=()):
    file = write("t.csv", **{name: [*cells, *noise(60 - len(cells))], "b": noise(seed=1), "y": noise(seed=2)})
    return [file, *(f"--set={setting}" for setting in settings)]


def from_text(text, *settings, encoding="utf-8"):
    Path("t.csv").write_text(text, encoding)
    return ["t.csv", *(f"--set={setting}" for setting in settings)]


BODY = "".join(f"{a},{y}\n" for a, y in zip(noise(), noise(seed=1), strict=True))
REFUSED = {
    "sheets": two_sheets,
    "a word": lambda: with_cells("the patient's $HOME, #1: [x]", "7", "don't know", "*"),
    "a word beside codes": lambda: with_cells("a", "7", "no", settings=["data.missing_values=[-9]"]),
    "a word among listed features": lambda: with_cells("a", "7", "true", settings=["data.features=[a, b]"]),
    "one cell with a unit": lambda: with_cells("a", "7", "72 kg"),
    "a percentage": lambda: with_cells("a", "7", "72%"),
    "a gap": lambda: with_cells("a", "7", "", settings=["data.missing=error"]),
    "a second table": lambda: from_text(f"a,y\n{BODY}\nb,y\n{BODY}"),
    "a last row cut off": lambda: from_text(f"a,y\n{BODY}51"),
    "another code page": lambda: from_text(f"цена,y\n{BODY}", "data.features=[цена]", encoding="cp1251"),
    "a further column": lambda: [write("a.csv", a=noise(), y=noise(seed=1)), *with_cells("a")],
    "a column that is lacking": lambda: [*with_cells("a"), write("a.csv", a=noise(), y=noise(seed=1))],
    "a rare level": lambda: [
        *(write(f"{k}.csv", a=noise(seed=k), w=["u"] * 59 + ["v"], y=noise(seed=k + 5)) for k in range(2)),
        "--set=data.min_rows=3",
    ],
}


@pytest.mark.parametrize("case", REFUSED)
def test_every_piece_of_advice_works_in_a_shell(case):
    arguments = REFUSED[case]()
    refused = fit(*arguments)
    assert (refused.returncode, bool(advice_in(refused.stderr))) == (2, True), refused.stderr
    for options in advice_in(refused.stderr).values():
        done = fit(*arguments, *options)
        assert done.returncode == 0, (options, done.stderr)

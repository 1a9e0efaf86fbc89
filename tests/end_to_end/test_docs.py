"""The docs are true: their examples run, their links lead somewhere, and the reference has every key."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
from support import REGRESSION, ROOT, stored, write_table
from support import netdro as command

import netdro
from netdro.launch import methods
from netdro.launch.config.fields import Section
from netdro.launch.config.loading import bundled_names
from netdro.launch.config.losses import LOSSES
from netdro.launch.config.network import TOPOLOGIES
from netdro.launch.config.schema import PROBLEMS, Config

ALGORITHMS = methods.sections()
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
@pytest.mark.slow
def test_the_examples_run(page):
    """A block that starts with a file's name is saved as that file. make only says what it would do."""
    write_table("sales.csv", REGRESSION[:, 2:], ["size", "age", "price"])
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    runners = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}
    for language, text in blocks(page):
        if name := re.match(r"# (\S+\.(py|yaml))\n", text):
            Path(Path(name[1]).name).write_text(text)
        elif language != "text":
            text = re.sub(r"(?m)^make ", f"make --dry-run -C {ROOT} ", text)
            done = subprocess.run(
                [*runners[language], text], env=environment, capture_output=True, text=True, check=False
            )
            assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.stem}")
def test_links_and_named_files_exist(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    assert all((ROOT / path).exists() for path in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text()))


def test_the_readme_leads_to_every_page():
    assert all(f"({page.relative_to(ROOT)})" in PAGES[0].read_text() for page in PAGES[1:])


def sections_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [section for inner in get_args(annotation) for section in sections_in(inner)]


def keys_of(prefix, section):
    for name, field in section.model_fields.items():
        key, inner = f"{prefix}{name}", sections_in(field.annotation)
        inner = {"problem": PROBLEMS.values(), "algorithm": ALGORITHMS.values()}.get(key, inner)
        if name in ("loss", "constraint", "by_label") or not inner:
            yield key
        else:
            yield from (each for own in inner for each in keys_of(f"{key}.", own))


def test_the_reference_has_every_key_and_no_other():
    text = (ROOT / "docs" / "reference" / "config.md").read_text()
    tables = re.findall(r"(?m)^\| Key .*\n(?:\|.*\n)+", text)
    listed = {key for table in tables for row in table.splitlines() for key in re.findall("`(.*?)`", row.split("|")[1])}
    keys = {*keys_of("", Config), *(key for section in LOSSES.values() for key in keys_of("loss.", section))}
    assert listed == keys | {"ambiguity.support"}
    assert all(f"`{name}`" in text for name in [*LOSSES, *TOPOLOGIES, *ALGORITHMS, *PROBLEMS, *bundled_names()])


def test_every_public_name_and_stored_field_is_described():
    python, formats = ((ROOT / "docs" / "reference" / name).read_text() for name in ("python.md", "formats.md"))
    assert all(re.search(rf"[`.]{name}\b", python) for name in [*netdro.__all__, *netdro.settings.__all__])
    assert all(f"`{field}`" in formats + python for field in netdro.Result.__dataclass_fields__)


@pytest.mark.slow
def test_a_new_method_is_one_file_and_one_entry(tmp_path):
    package = tmp_path / "site" / "netdro"
    shutil.copytree(ROOT, package, ignore=shutil.ignore_patterns(".*", "build", "runs", "figures", "tests"))
    (text,) = (
        text for _, text in blocks(ROOT / "docs" / "internals" / "code.md") if text.startswith("# launch/methods/")
    )
    (package / text.split()[1]).write_text(text)
    table = package / "launch" / "methods" / "__init__.py"
    entry = "from . import averaging\nMETHODS.append(averaging.Averaging)\n"
    table.write_text(table.read_text() + entry)

    def run(out, rounds, *flags):
        algorithm = f"--set=algorithm={{name: averaging, step: 0.2, max_rounds: {rounds}}}"
        environment = {**os.environ, "PYTHONPATH": str(package.parent)}
        return command(
            "run", "regression", algorithm, "--set=ambiguity.radius=0", "--out", out, *flags, env=environment
        )

    assert run("whole", 30, "--ranks=2").returncode == run("parts", 15, "--transport=local").returncode == 3
    assert "Resuming after round 10" in run("parts", 30, "--transport=local", "--resume").stdout
    assert (stored("parts")["algorithm"], stored("parts")["x"]) == ("averaging", stored("whole")["x"])
    assert netdro.Result.load("whole").plot().axes

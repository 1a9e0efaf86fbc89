"""Each mistake gets one message that names it, before any solving."""

from pathlib import Path

import pytest
from support import CASES, REGRESSION, netdro, write_table

from netdro import InputError
from netdro.launch import commands
from netdro.launch.config.loading import load

CONFIG = str(CASES / "regression.yaml")


def complaint(*overrides, config=CONFIG):
    with pytest.raises(InputError) as caught:
        commands.check(config, overrides)
    assert all(": --set " in advice for advice in str(caught.value).splitlines()[1:])
    return str(caught.value)


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("ambiguity.radus=1", "ambiguity: unknown key 'radus'. Did you mean 'radius'?"),
        ("netwrok.agents=1", "unknown key 'netwrok'. Did you mean 'network'?"),
        ("problem.decision.uper=1", "problem.decision: unknown key 'uper'. Did you mean 'upper'?"),
        ("problem.loss=sqared", "Did you mean 'squared'?"),
        ("algorithm.name=amdm", "Did you mean 'admm'?"),
        ("network.topology=rign", "Did you mean 'ring'?"),
        ("ambiguity.support=hul", "Did you mean 'hull'?"),
        ("ambiguity.radius=wide", "ambiguity.radius: expected a number, but got 'wide'"),
        ("ambiguity.radius=true", "ambiguity.radius: expected a number"),
        ("ambiguity.radius=-1", "ambiguity.radius: expected greater than or equal to 0"),
        ("ambiguity.radius=.inf", "ambiguity.radius: expected a finite number"),
        ("ambiguity.radius=", "ambiguity.radius: this key is required"),
        ("ambiguity.norm=3", "ambiguity.norm: expected 1, 2 or inf"),
        ("ambiguity=3", "ambiguity: expected keys"),
        ("network.agents=2.5", "network.agents: expected a whole number"),
        ("network.agents=61", "60 samples are too few for 61 agents"),
        ("network.degree=3", "'degree' applies only to topology random_regular"),
        ("network={topology: random_regular, agents: 5, degree: 3}", "no graph has 5 agents of degree 3"),
        ("network={edges: [[0, 1], [2, 3]]}", "disconnected. Its parts are [0, 1], [2, 3]"),
        ("network={edges: [[0, 1]], agents: 3}", "Its parts are [0, 1], [2]"),
        ("network.extra_edges=[[2, 2]]", "agent 2 has a self-loop"),
        ("network.extra_edges=[[1, 6]]", "[1, 6] names no agent"),
        ("network={file: nowhere.gml}", "nowhere.gml: cannot be read"),
        ("network.directed=true", "admm needs every link to carry messages both ways"),
        ("network=", "admm needs 'network'"),
        ("problem.decision.upper=[1, 2]", "problem.decision.upper: expected 5 numbers"),
        ("problem.decision.upper=-1", "no 'u1' lies between 0 and -1"),
        ("ambiguity.support={lower: -2, upper: 2}", "regression.csv, row 2, column 'v': 2.09339 is not in [-2, 2]"),
        ("data.file=nowhere.csv", "nowhere.csv: cannot be read"),
        ("data.target=w", "no column 'w' for data.target"),
        ("data.target=5", "data.target is column 5, but there are 5"),
        ("data.target=", "data.target: Name the column"),
        ("data.features=[u1, u22]", "Did you mean 'u2'?"),
        ("data.features=[u1, v]", "'v' is used twice"),
        ("data={files: [regression.csv], target: v}", "lists 1 files, but the network has 6 agents"),
        ("algorithm.rho=1", "need 'variant: paper'"),
        ("radius", "expected KEY=VALUE"),
    ],
)
def test_a_wrong_setting(override, expected):
    assert expected in complaint(override)


@pytest.mark.parametrize("cell", ["abc", "inf", "1e999", "nan", "", "1.2.3"])
def test_a_cell_that_is_not_a_finite_number(tmp_path, cell):
    lines = (CASES / "regression.csv").read_text().splitlines()
    lines[7] = f"1,2,{cell},1,5"
    (tmp_path / "data.csv").write_text("\n".join(lines))
    assert "data.csv, row 8, column 'u3'" in complaint(f"data.file={tmp_path / 'data.csv'}")


@pytest.mark.parametrize("text", ["", "u,v\n", "u,v\n1,2\n1,2,3\n", "u,v\n1,2,3\n1,2,3\n", "u,u,v\n1,2,3\n"])
def test_a_malformed_table(tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    assert "data.csv" in complaint(
        f"data.file={tmp_path / 'data.csv'}", "network={edges: []}", "ambiguity.support=hull"
    )


def test_agents_files_are_matched_by_column_name(tmp_path):
    names = ["u1", "u2", "u3", "u4", "v"]
    files = [
        write_table(tmp_path / "a.csv", REGRESSION),
        write_table(tmp_path / "b.csv", REGRESSION[:, ::-1], names[::-1]),
    ]
    overrides = f"data={{files: {files}, target: v}}", "network={topology: path}"
    assert "120 samples" in commands.check(CONFIG, overrides)
    write_table(tmp_path / "b.csv", REGRESSION[:, 1:], names[1:])
    assert "b.csv: no column 'u1'" in complaint(*overrides)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("seed: 1\nseed: 2\n", "line 2: not valid YAML: the key 'seed' appears twice"),
        ("problem: [1\n", "not valid YAML"),
        ("problem: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("", "expected keys"),
    ],
)
def test_bad_yaml(text, expected):
    Path("config.yaml").write_text(text)
    assert expected in complaint(config="config.yaml")


def test_yaml_is_read_as_people_mean_it():
    config = load(CONFIG, ["algorithm.tolerance=1e-6", "data.target=no", "data.features=[on, 2024-01-01, 1:30, 010]"])
    assert (config.algorithm.tolerance, config.data.target) == (1e-6, "no")
    assert config.data.features == ["on", "2024-01-01", "1:30", "010"]


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    ("arguments", "ranks", "expected"),
    [
        (["run", "regresion"], None, "Did you mean 'regression'?"),
        (["run", CONFIG, "--ranks", 7], None, "7 ranks cannot fit a network of 6 agents"),
        (["run", CONFIG, "--set", "network={edges: [[0, 1]]}"], 3, "3 ranks cannot fit a network of 2 agents"),
        (["run", CONFIG, "--set", "data.target=w"], 2, "no column 'w'"),
        (["run", CONFIG, "--transport", "local"], 2, "--transport local conflicts"),
        (["plot", "."], None, "not a run folder"),
        (["reproduce", "admm"], None, "no experiment 'admm'"),
    ],
)
def test_the_command_line_says_it_once_and_exits_with_2(arguments, ranks, expected):
    done = netdro(*arguments, ranks=ranks)
    assert done.returncode == 2
    assert done.stderr.count("netdro: error:") == 1
    assert expected in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(Path().glob("runs/*"))

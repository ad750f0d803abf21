"""`vpinn family`, `sweep` and `fit`, and the CSV files that they read."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import vpinn_lightning as vp
from tests.families.cases import WALL, wall_temperature
from vpinn_lightning.cli import main
from vpinn_lightning.families.csv_inputs import read_members
from vpinn_lightning.problem.measurements import read_measurements


def test_a_finished_family_is_resumed_as_it_is(wall, wall_folder, capsys, no_plots):
    shutil.copytree(wall_folder, ".", dirs_exist_ok=True)
    Path("wall.yaml").write_text(yaml.safe_dump(WALL, sort_keys=False))
    assert main(["family", "wall.yaml", "--out", "wall"]) == 2
    assert main(["family", "wall.yaml", "--out", "wall", "--resume"]) == 0
    assert "100% of 2,000 meet the tolerance" in capsys.readouterr().out
    assert vp.load("wall").result["trainings"] == wall.result["trainings"]


def test_a_sweep_prints_a_row_for_each_member(wall, capsys):
    Path("rows.csv").write_text("case,h,k,T\nfirst,3,2,1.5\nsecond,1,4,2\n")
    assert main(["sweep", str(wall.folder), "rows.csv"]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    exact = wall_temperature(0.5, np.array([2, 4]), np.array([1.5, 2]), np.array([3, 1]))
    assert [float(row["middle"]) for row in rows] == pytest.approx(exact)


def test_a_fit_prints_and_writes_the_parameters(wall, capsys, no_plots):
    x = np.linspace(0, 1, 9)
    table = np.column_stack([x, wall_temperature(x, 2, 1.5, 3), 0 * x + 1e-3])
    np.savetxt("data.csv", table, delimiter=",", header="x,u,std")
    assert main(["fit", str(wall.folder), "data.csv", "--fix", "T=1.5", "--out", "fit"]) == 0
    assert "standard error" in capsys.readouterr().out
    found = json.loads(Path("fit/fit.json").read_text())
    assert [own["value"] for own in found["parameters"].values()] == pytest.approx([2, 3])


@pytest.mark.parametrize(
    "content",
    [
        b"k,T,h\n2.5,1,3\n4,2,10\n",
        b"\xef\xbb\xbfK;t;H\r\n2,5;1;3\r\n4;2;10\r\n;;\r\n",
        "sep=\t\nk\tT\th\n2.5\t1\t3\n4\t2\t10".encode("utf-16"),
        b'Cases of May\n\n"h (W/m2K)","k [W/mK]",T,note\n3,2.5,1,"a, b"\n# dropped\n1e1,4,2,\n',
        b",k,T,h\n0,2.5,1,3\n1,4,2,10\n",
        b"k,T,h\nW/(m K),K,1/m\n2.5,1,3\n4,2,10\n",
        b"2.5 1 3\n4 2 10\n",
    ],
)
def test_parameters_are_read_as_people_save_them(wall, content):
    Path("rows.csv").write_bytes(content)
    columns = {name: own.tolist() for name, own in read_members(Path("rows.csv"), wall).items()}
    assert columns == {"k": [2.5, 4], "T": [1, 2], "h": [3, 10]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k,T\n1,2\n", "needs the column h"),
        ("k,T,h,k\n1,2,3,4\n", "needs the column k once"),
        ("k,T,h\n1,2,\n", "line 2"),
        ("k,T,h\n1,5,2,3\n", "line 2"),
        ("k,T,h\n1,2,3\n1,n/a,3\n", "line 3: 'n/a' is not a number"),
        ("k,T,h,q\n1,2,3,4\n", "a constant of this family"),
        ("k,T,h\n1 W,2 K,3 W\n1,2,3\n", "line 2"),
        ("k,T,h\n", "no rows"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(wall, text, message):
    Path("rows.csv").write_text(text)
    with pytest.raises(vp.InputError, match=message):
        read_members(Path("rows.csv"), wall)


def test_a_column_of_noise_under_another_name_is_not_dropped_silently(wall):
    Path("data.csv").write_text("u;x;sigma\n1,5;0,25;0,1\n")
    with pytest.warns(vp.VpinnWarning, match="Call it std"):
        points, values, std = read_measurements(Path("data.csv"), wall.setting.mesh.dim)
    assert (points.tolist(), values.tolist(), std) == ([[0.25]], [1.5], None)

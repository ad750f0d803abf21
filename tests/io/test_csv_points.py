"""Points are read from CSV files as people and spreadsheets save them."""

import random

import numpy as np
import pytest

from vpinn_lightning.errors import InputError
from vpinn_lightning.io.csv_points import read_points
from vpinn_lightning.io.sheets import as_csv


@pytest.fixture
def read(tmp_path):
    """Return a function that saves text or bytes as a CSV file, and reads its points."""

    def read(content, dim=2):
        path = tmp_path / "my points.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_points(path, dim)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "x,y\n0.5,-0.001\n1,2\n",
        "0.5,-1e-3\n1,2",
        "x, y\n0.5, -0.001\n1, 2\n",
        "0.5 ,-0.001\n1 ,2\n",
        "x,y\r\n0.5,-0.001\r\n1,2\r\n".encode("utf-8-sig"),
        "X\tY\n.5\t-1E-3\n1\t2\n".encode("utf-16"),
        "Me\xdfpunkte\nx (\xb5m);y (\xb5m)\n0,5;-0,001\n;\n\n1;2\n".encode("cp1252"),
        "sep=;\n0,5;-0,001;\n1;2;\n",
        'x,y\n"0,5","-0,001"\n"1","2"\n',
        "Survey, 2024\n\nx,y\n0.5,-0.001\n1,2\n",
        "Probe points\n0.5,\u22120.001\n1,2\n",
        "# x y\n  0.5  -0.001\n#3 4\n  1  2\n# end\n",
        ',y,name,x\n0,-0.001,"a; b",0.5\n1,2,c,1\n',
        "x,y,z\n0.5,-0.001,0\nx,y,z\n1,2,0\n",
    ],
)
def test_points_as_people_save_them(read, content):
    assert read(content).tolist() == [[0.5, -0.001], [1, 2]]


def test_one_and_three_dimensions(read):
    assert read("0.5\n2", 1).tolist() == read("x\n0,5\n2,0", 1).tolist() == [[0.5], [2]]
    assert read("z,x,y\n3,1,2", 3).tolist() == read("1 2 3", 3).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no points"),
        ("x,y\n", "holds no points"),
        ("x,z\n1,2", "line 1: the header needs x, y"),
        ("1,2,3\n", "line 1: 3 value"),
        ("x,y\n0,5,0,25\n", "line 2: 4 value.*use semicolons"),
        ("x,y\n1,2\n3\n", "line 3: 1 value"),
        ("x,y\n#DIV/0!,2\n1,2", "line 2: '#DIV/0!' is not a number"),
        ("#N/A,#N/A\n1,2", "line 1: '#N/A' is not a number"),
        ("nan,nan\n1,2", "line 1: 'nan' is not a number"),
        ("O.5,1\n1,2", "line 1: 'O.5' is not a number"),
        ("1e999,2", "1e999 is too large"),
        ("1.234;0,5", "both points and commas"),
        ('"1,234",5', "decimals or thousands"),
    ],
)
def test_refusals_name_the_file_and_line(read, content, message):
    with pytest.raises(InputError, match=rf"my points\.csv.*{message}"):
        read(content)


def test_any_text_gives_points_or_our_error(read):
    rng, accepted = random.Random(0), 0
    tokens = [*"xyz,,,;\t|\n\n\n\"'# .-e\0\x0c\xa0", "1", "2.5", "1,2\n", "nan", "9" * 400]
    for _ in range(1000):
        dim = rng.randint(1, 3)
        try:
            points = read("".join(rng.choices(tokens, k=rng.randint(0, 10))), dim)
        except InputError as error:
            assert "my points.csv" in str(error)
        else:
            assert points.shape[1] == dim and len(points) and np.isfinite(points).all()
            accepted += 1
    assert accepted > 10


@pytest.mark.parametrize(
    "content",
    [
        "x,y\nm,m\n0.5,2\n1,3\n",
        '"x\n(mm)","y\r\n(mm)"\n0.5,2\n1,3\n',
        'x;y;remark\n0,5;2;"two\nlines; ""and""\n\n9;9"\n1;3;a 5" pipe\n',
    ],
)
def test_a_row_of_units_and_line_breaks_within_quotes(read, content):
    assert read(content).tolist() == [[0.5, 2], [1, 3]]


def test_lines_are_counted_through_a_quoted_line_break(read):
    with pytest.raises(InputError, match="line 4"):
        read('x,y,remark\n1,2,"a\nb"\n3,oops,c\n')


def test_text_that_is_written_stays_text():
    row = ["=1+1", " @a", "+b", "-c", "-1e-3", -2.0, None, "d,e"]
    assert as_csv([row]) == """'=1+1,' @a,'+b,'-c,-1e-3,-2.0,,"d,e"\n"""


@pytest.mark.parametrize("content", ["X,T\n1,2\n", "T (K),Time (s),x\n300,2,1\n", "1 2\n"])
def test_the_time_is_told_from_a_temperature(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    assert read_points(tmp_path / "a.csv", 1, has_time=True).tolist() == [[1, 2]]

"""Files are written whole or not at all, and stored formats are checked on reading."""

import json
import math

import pytest

from vpinn_lightning.errors import InputError
from vpinn_lightning.io.files import FORMAT, atomic, read_json, read_text, write_json, write_text


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_text_in_any_unicode_encoding(tmp_path, encoding, end):
    path = tmp_path / "a.txt"
    path.write_bytes(f"a \xb5{end}b".encode(encoding))
    assert read_text(path, max_bytes=100) == "a \xb5\nb"


def test_a_code_page_is_not_guessed(tmp_path):
    path = tmp_path / "a.txt"
    path.write_bytes(b"1 \xb5m")
    assert read_text(path, max_bytes=4) == "1 \ufffdm"
    with pytest.raises(InputError, match="limit of 3 bytes"):
        read_text(path, max_bytes=3)


@pytest.mark.parametrize("name", ["missing", "", "a\0b"])
def test_what_cannot_be_read(tmp_path, name):
    with pytest.raises(InputError, match="Check the path"):
        read_text(tmp_path / name, max_bytes=100)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.txt"
    write_text(path, "old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_json_is_strict_and_versioned(tmp_path):
    path = tmp_path / "a.json"
    write_json(path, {"a": [math.nan, {"b": math.inf}, (0.1,)]})
    wanted = {"format": FORMAT, "a": [None, {"b": None}, [0.1]]}
    assert json.loads(path.read_text()) == read_json(path) == wanted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 1', "Cannot read"),
        ("[" * 100_000, "Cannot read"),
        ("[]", "no format version"),
        (json.dumps({"format": FORMAT + 1}), "Upgrade"),
    ],
    ids=["truncated", "nested", "foreign", "newer"],
)
def test_refused_json(tmp_path, text, message):
    path = tmp_path / "a.json"
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read_json(path)

import pytest

from vpinn_lightning.tracking.secrets import conceal, redact


@pytest.mark.parametrize(
    "password", ["plain", "p@ss", "a/b#c?d", "a:b", "p%40ss", "two words", "12/34", "a b@c", "'\"é"]
)
def test_a_password_before_the_host_is_hidden(password):
    text = "Cannot reach postgresql+psycopg://ann@corp:{}@db:5432/runs today"
    assert redact(text.format(password)) == text.format("***")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("postgresql://db:5/x?password=a@b#c&user=u", "postgresql://db:5/x?password=***&user=u"),
        ("postgresql://db/x?sslPassword=s", "postgresql://db/x?sslPassword=***"),
        ("host=db password='a b' port=1", "host=db password=*** port=1"),
        ("redis://:s@a and http://u:t@b", "redis://:***@a and http://u:***@b"),
    ],
)
def test_other_places(text, expected):
    assert redact(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "http://localhost:5000/path",
        "http://localhost:5000 is down, ask ann@corp",
        "http://[::1]:5000, ann@corp",
        "sqlite:///C:/ann@corp/mlflow.db",
        "postgresql://ann@db:5432/runs",
    ],
)
def test_text_with_no_password_is_kept(text):
    assert redact(text) == text


def test_pieces_of_a_misread_url_are_hidden():
    text = conceal("'ann:open' is not a host, url: /sesame@db", "http://ann:open/sesame@db")
    assert text == "'ann:***' is not a host, url: /***@db"

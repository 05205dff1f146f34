import pytest

from molecule_runtime.config import ConfigError, Files
from molecule_runtime.config.env_files import read_env
from molecule_runtime.config.json_files import read_json

SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}
ENV = """\
KEY=sk-é # the key
# A comment

export HOST = "example.test"
URL=https://${HOST}/${HOME}
BLANK=
PEM="a
b"
"""


@pytest.mark.parametrize("saved", SAVED)
def test_an_env_file_means_the_same_however_it_is_saved(tmp_path, saved):
    (path := tmp_path / ".env").write_bytes(SAVED[saved](ENV))

    assert read_env(path) == {
        "KEY": "sk-é",
        "HOST": "example.test",
        "URL": "https://example.test/${HOME}",
        "PEM": "a\nb",
    }


def test_an_empty_value_or_default_stands_for_nothing(tmp_path):
    (path := tmp_path / ".env").write_text("PORT=\nURL=host${PORT}${END:-}")

    assert read_env(path) == {"URL": "host"}


def test_each_bad_line_of_an_env_file_is_named_and_not_shown(tmp_path):
    (path := tmp_path / ".env").write_text("A=1\n\nKEY: heron\nmy-key=heron\nB=\u201cheron\u201d\nC='heron\n")

    with pytest.raises(ConfigError) as raised:
        read_env(path)

    assert [mistake.line for mistake in raised.value.mistakes] == [3, 4, 5, 6]
    assert "heron" not in str(raised.value)


@pytest.mark.parametrize("saved", SAVED)
def test_json_means_the_same_however_it_is_saved(tmp_path, saved):
    text = '// A comment\n{\n  "a": ["é", "http://b/*c*/",], /* another */\n}\n'
    (path := tmp_path / "a.json").write_bytes(SAVED[saved](text))

    assert read_json(Files(), path) == {"a": ["é", "http://b/*c*/"]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{\n"a": 1\n"b": 2}', ":3: This is not valid JSON"),
        ('{"a": 1, "a": 2}', "a is given twice"),
        ("[]", "an object"),
    ],
)
def test_bad_json_is_refused_with_its_cause(tmp_path, text, cause):
    (path := tmp_path / "a.json").write_text(text)

    with pytest.raises(ConfigError, match=cause):
        read_json(Files(), path)

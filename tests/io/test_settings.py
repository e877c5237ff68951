import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchbidir.io.settings import MAX_BYTES, check_keys, parse_value, read_settings, write_json

CONTENT = {"label": "récepteur", "rate": 0.001, "users": [1, 2]}
TEXTS = {
    "a.yaml": "label: récepteur\nrate: 1e-3\nusers: [1, 2]\n",
    "a.JSON": '{\n\t"label": "récepteur",\n\t"rate": 1E-3, "users": [1, 2]}\n',
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_as_editors_save_it(tmp_path, name, encoding, newline):
    (tmp_path / name).write_bytes(TEXTS[name].replace("\n", newline).encode(encoding))
    assert read_settings(tmp_path / name) == CONTENT


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e3", 1000.0),
        ("-.5", -0.5),
        ("-.inf", -math.inf),
        ("010", 10),
        ("100_000", 100_000),
        ("5:5:30", "5:5:30"),
        ("2024-01-02", "2024-01-02"),
        ("'1e-3'", "1e-3"),
        ("TRUE", True),
        ("a:\N{NO-BREAK SPACE}1", {"a": 1}),
        ("no", False),
        ("null", None),
        ("{a: &a {x: 1, y: 2}, b: {<<: *a, y: 3}}", {"a": {"x": 1, "y": 2}, "b": {"x": 1, "y": 3}}),
    ],
)
def test_scalars(text, value):
    assert parse_value(text) == value and type(parse_value(text)) is type(value)


ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("name", "raw", "message"),
    [
        ("a.yaml", b"", "is empty"),
        ("a.yaml", b"- 1", "found a list"),
        ("a.yaml", b"a: 1\nb: caf\xe9", "line 2 is not UTF-8"),
        ("a.yaml", b"a: 1\na: 2", "'a' is given twice"),
        ("a.json", b'{"a": 1, "a": 2}', "'a' is given twice"),
        ("a.json", b'{"a": 1,\n"b"', "not valid JSON at line 2"),
        ("a.yaml", b"a: 1\n\tb: 2", "not valid YAML at line 2"),
        ("a.yaml", b"a: !!python/name:math.sqrt", "not valid YAML at line 1"),
        ("a.yaml", b"1: 2", "not text"),
        ("a.yaml", ALIASES.encode(), "more values than the limit"),
        ("a.json", b"[" * 100_000, "nested deeper"),
        ("a.json", b" " * (MAX_BYTES + 1), "larger than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_the_cause(tmp_path, name, raw, message):
    (tmp_path / name).write_bytes(raw)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read_settings(tmp_path / name)


def test_keys():
    check_keys("link", {"users": 1}, ["users", "snr_db"], required=["users"])
    with pytest.raises(ValueError, match="link: unknown key 'SNR_bd'; did you mean 'snr_db'"):
        check_keys("link", {"SNR_bd": 1}, ["users", "snr_db"])
    with pytest.raises(ValueError, match="'users' is missing"):
        check_keys("link", {}, ["users"], required=["users"])


def test_written_json_keeps_text_and_puts_numbers_on_one_line(tmp_path):
    content = {"taps": [[1, -2.5e-9], [3, 4]], "label": "[\n 1,\n  2 ]é"}
    write_json(tmp_path / "a.json", content)
    text = (tmp_path / "a.json").read_text(encoding="utf-8")
    assert json.loads(text) == content and "[3, 4]" in text


@settings(max_examples=150)
@given(st.sampled_from(list(TEXTS)), st.integers(0, 60), st.integers(0, 5), st.binary(max_size=4))
def test_damaged_text_is_read_or_refused(tmp_path_factory, name, at, lost, noise):
    raw, path = TEXTS[name].encode(), tmp_path_factory.getbasetemp() / name
    path.write_bytes(raw[:at] + noise + raw[at + lost :])
    try:
        assert isinstance(read_settings(path), dict)
    except ValueError as error:
        assert name in str(error)

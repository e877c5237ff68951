import sys

import pytest
import yaml

from torchbidir.cli.main import main

RULE = """
import torchbidir as tb

class {name}(tb.BidirectionalNLMS):
    pass
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    (tmp_path / "elsewhere").mkdir()


@pytest.mark.parametrize(
    ("name", "file", "flags"),
    [
        ("Here", "rule_here.py", ["--import", "rule_here"]),
        ("There", "elsewhere/rule.py", ["--import=elsewhere/rule.py"]),
    ],
)
def test_a_command_can_name_an_imported_class(tmp_path, capsys, name, file, flags):
    (tmp_path / file).write_text(RULE.format(name=name))
    command = ["tune", "--receiver", f"{name}(step_size=0.3)", "--print_config"]
    assert main(command) == 2
    assert main([*command, *flags]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["receiver"]["kind"] == name


def test_a_file_cannot_ask_for_an_import(tmp_path, capsys):
    (tmp_path / "unasked.py").write_text("")
    (tmp_path / "a.yaml").write_text("import: unasked")
    assert main(["tune", "--config", "a.yaml"]) == 2
    assert "unknown key 'import'" in capsys.readouterr().err and "unasked" not in sys.modules


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--import needs a module"),
        (["absent"], "No module named 'absent'"),
        (["absent.py"], "there is no such file"),
        (["broken"], "broken.py, line 2"),
        (["json.py"], "another module called json"),
    ],
)
def test_a_bad_import_gets_one_line(tmp_path, capsys, flags, message):
    (tmp_path / "broken.py").write_text("\n1 / 0")
    (tmp_path / "json.py").write_text("")
    assert main(["simulate", "--import", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line

import pytest
import torch

from torchbidir.cli.main import main
from torchbidir.engines.numba import launch

SMALL = ["check", "--device", "cpu", "--rules", "nlms", "--packets", "4", "--symbols", "10"]


def rows(capsys):
    lines = capsys.readouterr().out.splitlines()
    return {line.split()[2]: line.split()[3:] for line in lines if line.startswith("NLMS")}, lines


def test_reports_versions_agreement_and_speed(capsys):
    assert main(SMALL) == 0
    table, lines = rows(capsys)
    assert f"torch {torch.__version__}" in lines[0]
    for engine in ("reference", "numba"):
        outputs, gradients, forward, both = map(float, table[engine][:4])
        assert 0 < outputs < 1e-4 and 0 < gradients < 1e-3 and forward > 0 and both > 0
    assert " ".join(table["triton"][4:6]) == "not used:"


@pytest.mark.parametrize(
    ("direction", "result", "named"), [("forward", -3, "soft"), ("backward", -1, "the gradient of")]
)
@pytest.mark.parametrize("factor", [1.5, float("nan")])
def test_a_wrong_kernel_fails_it(capsys, monkeypatch, direction, result, named, factor):
    right = getattr(launch, direction)

    def wrong(*arguments):
        right(*arguments)
        arguments[result][..., 0] *= factor

    monkeypatch.setattr(launch, direction, wrong)
    assert main(SMALL) == 1
    table, _ = rows(capsys)
    assert f"MISMATCH: {named}" in " ".join(table["numba"])
    assert table["reference"][-1] == "ok"


def test_a_kernel_that_raises_fails_it_with_the_cause(capsys, monkeypatch):
    def broken(*_):
        raise RuntimeError("launch failed") from OSError("no driver")

    monkeypatch.setattr(launch, "forward", broken)
    assert main(SMALL) == 1
    assert "FAILED: OSError: no driver" in " ".join(rows(capsys)[0]["numba"])


@pytest.mark.parametrize(
    "option", [["--chips", "0"], ["--packets", "-1"], ["--rules", "lms"], ["--device", "tpu"]]
)
def test_a_bad_option_is_named(capsys, option):
    assert main(["check", *option]) == 2
    assert option[0] in capsys.readouterr().err

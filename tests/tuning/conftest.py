import pytest

from tests.tuning.small import leave_figures_blank


@pytest.fixture
def figures():
    """A test that asks for this gets its figures drawn."""


@pytest.fixture(autouse=True)
def _blank_figures(request, monkeypatch):
    if "figures" not in request.fixturenames:
        leave_figures_blank(monkeypatch.setattr)

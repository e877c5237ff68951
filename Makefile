PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
# Python compiles modules as they are first used, and must be allowed to keep the result.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: tune test benchmark

# Options go in ARGS, as in: make tune ARGS="--config train/cg-mixing.yaml"
tune: .venv/has-package
	$(BIN)/torchbidir tune $(ARGS)

test: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

benchmark: .venv/has-benchmarks
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) --editable .
	touch $@

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv with the extra '$*'; the first time takes a few minutes."
	$(INSTALL) --editable '.[$*]'
	touch $@ .venv/has-package

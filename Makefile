# Every target sets up the environment that it needs.

PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard kernels/*.cpp kernels/*.hpp)

.PHONY: run test lint clean

run: .venv/ready
	$(BIN)/tnsp run examples/paper.toml --overwrite

test: .venv/ready
	$(BIN)/python -m pytest $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv .venv-* build dist *.egg-info tnsp_gpu/backend/cpu/*.so

.venv/ready: $(BUILD_INPUTS)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin

.PHONY: install demo test lint docs flags

install: .venv/test.installed

demo: .venv/app.installed
	$(BIN)/bids-dhlmm-demo demo

test: .venv/test.installed
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n 2

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/hadolint Dockerfile

docs: .venv/docs.installed
	$(BIN)/sphinx-build -q -W --keep-going -b html docs build/docs

flags: .venv/app.installed
	$(BIN)/python -m bids_dhlmm.app._reference > docs/flags.md
	$(BIN)/python -m bids_dhlmm.app.boutiques > boutiques.json

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".$(if $(filter app,$*),,[$*])"
	touch $@

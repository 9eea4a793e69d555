# Each target first brings the virtual environment up to date.
VENV ?= .venv
PYTHON ?= python3
WORKERS ?= 2
export VENV PYTHON

.PHONY: demo test lint bench

demo:
	@sh scripts/setup.sh
	$(VENV)/bin/python examples/demo.py

test:
	@sh scripts/setup.sh test
	$(VENV)/bin/python -m pytest -q -n $(WORKERS) $(ARGS)

lint:
	@sh scripts/setup.sh dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

bench:
	@sh scripts/setup.sh bench
	$(VENV)/bin/python -m benchmarks.run $(ARGS)

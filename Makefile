# Each target first brings the virtual environment up to date.
VENV ?= .venv
PYTHON ?= python3
WORKERS ?= 2
LOWEST ?= .venv-lowest
export VENV PYTHON

.PHONY: demo test test-lowest lint docs bench

demo:
	@sh scripts/setup.sh
	@$(VENV)/bin/python examples/demo.py

test:
	@sh scripts/setup.sh test
	$(VENV)/bin/python -m pytest -q -n $(WORKERS) $(ARGS)

# The tests at the lowest releases that pyproject.toml allows, which need Python 3.10 or 3.11.
test-lowest:
	@mkdir -p $(LOWEST) && sh scripts/lowest.sh >$(LOWEST)/constraints.txt
	@PIP_CONSTRAINT=$(abspath $(LOWEST))/constraints.txt $(MAKE) --no-print-directory test VENV=$(LOWEST)

lint:
	@sh scripts/setup.sh dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs:
	@sh scripts/setup.sh docs
	$(VENV)/bin/python scripts/build_docs.py $(ARGS)

bench:
	@sh scripts/setup.sh bench
	$(VENV)/bin/python -m benchmarks.run $(ARGS)

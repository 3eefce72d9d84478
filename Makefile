PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test lint protos audit bench release

setup: .venv/ready

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/apex demo

# Every test that needs only Python, or some of them: make test TESTS=tests/fuzz
test: setup
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(TESTS)

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint protos
	$(BIN)/python protos/generate.py --check

protos: setup
	$(BIN)/python protos/generate.py

audit: setup
	APEX_AUDIT=long $(BIN)/pytest tests/audits --capture no

# Every script under benchmarks/, or those named: make bench BENCH="paper plots"
BENCH ?= $(basename $(notdir $(shell grep -l __main__ benchmarks/*.py)))

bench: setup
	set -e; for name in $(BENCH); do $(BIN)/python -m benchmarks.$$name; done

release: setup
	$(BIN)/python -m tests.compatibility.record

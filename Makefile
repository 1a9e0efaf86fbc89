PYTHON ?= python3
BIN := .venv/bin

# Many tests start Python afresh, which is much quicker with cached bytecode.
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

.PHONY: demo test test-all test-floors soak lint bench

demo: .venv/installed
	$(BIN)/netdro run regression --out runs/demo --overwrite
	$(BIN)/netdro plot runs/demo

test: .venv/installed
	$(PYTEST) -m 'not slow'

test-all: test
	$(PYTEST) -m slow

test-floors: .venv/installed
	$(BIN)/python tests/floors.py .venv/floors

soak: .venv/installed
	cd tests && ../$(BIN)/python -m soak --first $(or $(FIRST),200000) --count $(or $(COUNT),1000) $(if $(NEWTON),--newton) $(if $(MASKED),--masked) $(if $(PENALISED),--penalised) $(if $(CONSTRAINED),--constrained) $(if $(MODELS),--models) $(if $(TWO_STAGE),--two-stage) $(if $(METHOD),--method $(METHOD))

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

bench: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python -m pip install --quiet --no-deps 'skfolio>=1.0'  # Its cvxpy-base would overwrite cvxpy.
	$(BIN)/python benchmarks/run.py $(ONLY)

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "netdro needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[mpich,dev]'
	touch $@

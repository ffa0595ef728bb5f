# Every target builds .venv first, if it is missing or out of date.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# All ranks are on this machine, so MPICH need not probe network cards.
export UCX_TLS ?= self,sm,tcp

BIN := .venv/bin
# mpirun hides the terminal from its ranks, so they are told whether a person is watching.
PROGRESS = $$([ -t 2 ] && echo --progress)

.PHONY: demo test lint bench lab api setup

demo: setup
	$(BIN)/mpirun -n 2 $(BIN)/python demos/plate.py $(PROGRESS) $(ARGS)

# Waiting ranks spin, so the long parallel runs get the cores to themselves.
test: lint
	$(BIN)/pytest -q -n 2 --ignore tests/sampling/test_long_runs.py
	$(BIN)/pytest -q tests/sampling/test_long_runs.py
	timeout 600 $(BIN)/mpirun -n 2 $(BIN)/pytest -q -p no:cacheprovider
	timeout 600 $(BIN)/mpirun -n 3 $(BIN)/pytest -q -m ranks -p no:cacheprovider

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

bench: setup
	$(BIN)/python benchmarks/speed.py $(ARGS)
	$(if $(ARGS),,$(BIN)/python benchmarks/laplace.py)

lab: setup
	$(BIN)/jupyter lab --ip=127.0.0.1 --ServerApp.root_dir=demos $$([ $$(id -u) = 0 ] && echo --allow-root) $(ARGS)

api: setup
	$(BIN)/python scripts/api_reference.py > docs/api.md

setup:
	@bash scripts/setup.sh

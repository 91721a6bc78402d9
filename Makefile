# `make env PYTHON=/path/to/python` chooses the interpreter. Every other target builds .venv too.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# .venv has no bytecode at first, and each process would spend three seconds on making its own.
unexport PYTHONDONTWRITEBYTECODE
BIN := .venv/bin
API := build/api

.PHONY: env test test-ranks demo lint bench pfhub papers notebooks docs

env:
	@PYTHON="$(PYTHON)" .ci/make-env dev

test: env
	@.ci/system-libraries check egl gmsh
	$(BIN)/python -m pytest -m "not launched" -n 2 --dist worksteal
	$(BIN)/python -m pytest -m "launched and not further"

test-ranks: env
	$(BIN)/python -m pytest -m further

demo:
	@PYTHON="$(PYTHON)" .ci/make-env plot
	@.ci/system-libraries check egl
	$(BIN)/python demos/demo_anisotropic_spinodal.py

lint: env
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

bench: env
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.sweep 0
	$(BIN)/python -m benchmarks.models race
	$(BIN)/python -m benchmarks.models precision
	$(BIN)/python -m benchmarks.models scaling
	$(BIN)/python -m benchmarks.models ranks
	$(BIN)/python -m benchmarks.adaptivity

pfhub: env
	$(BIN)/python -m benchmarks.pfhub

papers: env
	$(BIN)/python -m benchmarks.papers

notebooks: env
	mkdir -p build/notebooks
	for demo in demos/demo_*.py; do \
	    $(BIN)/python -m jupytext --to ipynb --set-kernel python3 "$$demo" \
	        --output "build/notebooks/$$(basename "$$demo" .py).ipynb" || exit; \
	done

docs: env
	$(BIN)/python .ci/api-reference.py $(API)

# Every target makes .venv if it is missing. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

# Pages that have a full size; `make test-slow` runs them small.
BENCHMARKS := $(wildcard nbs/experiments/speed_*.ipynb) nbs/experiments/lifelib.ipynb
EXPERIMENTS := $(filter-out $(BENCHMARKS),$(wildcard nbs/experiments/*.ipynb))
TIDY = $(BIN)/nbdev-clean && $(BIN)/python scripts/shrink_figures.py
FULL_SIZE = for page in $(1); do \
	NESTED_RISK_SIZE=full $(BIN)/nbdev-test $$page --save --cell-timeout 0 --do-print || exit 1; \
	done; $(TIDY)

.PHONY: run test test-slow setup lint lab export pages docs bench experiments
.NOTPARALLEL:

run: setup
	$(BIN)/nested-risk annuity --history us --seed 1 --out results

test: lint
	$(BIN)/python scripts/check_export.py
	$(BIN)/python scripts/run_tests.py

# The slow statistical and process tests, the guides, and the experiments at small size.
test-slow: setup
	$(BIN)/python scripts/run_tests.py slow

setup: .venv/dev.stamp

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/ruff check --isolated --select F821,F401 nested_risk
	$(BIN)/mypy

lab: .venv/lab.stamp
	$(BIN)/jupyter-lab nbs

export: setup
	$(BIN)/nbdev-export

pages: export
	$(BIN)/nbdev-test --save --skip-folder-re '^([_.]|experiments)'
	$(TIDY)

docs: setup
	$(BIN)/python scripts/build_readme.py
	$(BIN)/python scripts/build_docs.py

# The page on the GPU back end needs NVRTC, which exists for Linux.
bench: .venv/bench.stamp $(if $(filter Linux,$(shell uname)),.venv/gpu.stamp)
	$(call FULL_SIZE,$(BENCHMARKS))

experiments: setup
	$(call FULL_SIZE,$(EXPERIMENTS))

.venv/bin/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra in settings.ini. Each is installed along with `dev`.
.PRECIOUS: .venv/%.stamp
.venv/%.stamp: settings.ini pyproject.toml | .venv/bin/python
	$(BIN)/python -m pip install --quiet --editable ".[dev,$*]"
	touch $@

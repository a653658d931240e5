PYTHON ?= python3
PYTHONS ?= python3.11 python3.13
FUZZ_SECONDS ?= 20
SOAK_SEEDS ?= 1 2 3 4 5 6
SOAK_EVENTS ?= 25
BIN := .venv/bin
COMPILED := $(wildcard */*.pyx */*.pxd */*/*.pyx */*/*.pxd)

.PHONY: setup demo picture test quick soak mutations check bench fuzz package clean

setup: .venv/installed

.venv/installed: pyproject.toml setup.py $(COMPILED)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml setup.py $(COMPILED)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed

demo: .venv/installed
	$(BIN)/dnsurvey demo

picture: demo
	$(BIN)/python tests/browser.py demo/report.html docs/report.png

test: .venv/installed-dev
	.ci/system-packages test
	$(BIN)/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder

quick: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 -m "not slow"

soak: .venv/installed-dev
	.ci/system-packages test
	SOAK_SEEDS="$(SOAK_SEEDS)" SOAK_EVENTS=$(SOAK_EVENTS) $(BIN)/pytest tests/faults/test_soak.py
	FAULT_SECONDS=8 $(BIN)/pytest tests/faults/test_outages.py

mutations: .venv/installed-dev
	.ci/system-packages test
	PYTHONPATH=tests $(BIN)/python -m mutations.run $(ONLY)

check: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/pyright

bench: .venv/installed-dev
	.ci/system-packages bench
	$(BIN)/python benchmarks/run.py $(ONLY)

fuzz: .venv/installed-dev
	.ci/fuzz $(FUZZ_SECONDS)

package: .venv/installed-dev
	.ci/package $(PYTHONS)

clean:
	rm -rf .venv build dist *.egg-info
	find . -name '*.so' -delete

PYTHON ?= python3
PYTHONS ?= python3.11 python3.13
GLIBC ?= 2.17
EXTRAS ?=
FUZZ_SECONDS ?= 20
SOAK_SEEDS ?= 1 2 3 4 5 6
SOAK_EVENTS ?= 25
BIN := .venv/bin
COMPILED := $(shell find $(dir $(wildcard */__init__.py)) -name '*.pyx' -o -name '*.pxd')

.PHONY: setup demo picture test-servers test quick soak mutations check bench fuzz dist package units clean

setup: .venv/installed

.venv/installed: pyproject.toml setup.py $(COMPILED)
	@.ci/install $(PYTHON)
	@touch $@

.venv/installed-dev: pyproject.toml setup.py $(COMPILED)
	@.ci/install $(PYTHON) dev
	@touch $@ .venv/installed

demo: .venv/installed
	$(BIN)/dnsurvey demo

picture: demo
	$(BIN)/python tests/browser.py demo/report.html docs/report.png

test-servers:
	.ci/system-packages test

test: .venv/installed-dev test-servers
	$(BIN)/pytest --numprocesses 5 --dist loadfile --no-loadscope-reorder -m "not soak"

quick: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 -m "not slow and not soak"

soak: .venv/installed-dev test-servers
	SOAK_SEEDS="$(SOAK_SEEDS)" SOAK_EVENTS=$(SOAK_EVENTS) $(BIN)/pytest tests/faults/test_soak.py
	FAULT_SECONDS=8 $(BIN)/pytest tests/faults/test_outages.py
	KILLS=50 $(BIN)/pytest tests/faults/test_kills.py
	$(BIN)/pytest -m soak --ignore tests/faults/test_soak.py --ignore tests/faults/test_kills.py
	ALL_LIMITS=1 $(BIN)/pytest -rP tests/faults/test_limits.py
	SOAK_WORLDS=20 $(BIN)/pytest --timeout 3600 tests/engine

mutations: .venv/installed-dev test-servers
	PYTHONPATH=tests $(BIN)/python -m mutations.run $(ONLY)

check: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/pyright

bench: .venv/installed-dev test-servers
	$(BIN)/python benchmarks/run.py $(ONLY)

fuzz: .venv/installed-dev
	.ci/fuzz $(FUZZ_SECONDS)

dist:
	@echo "Building wheels for $(PYTHON) and glibc $(GLIBC) or later; the log is build/logs/dist.log."
	@.ci/quietly build/logs/dist.log .ci/dist $(PYTHON) $(GLIBC) $(EXTRAS)
	@echo "Install them with: pip install --no-index --find-links dist dnsurvey"

package:
	.ci/package $(PYTHONS)

# The units cannot see a Python in a home folder, so they get the system's.
units: .venv/installed-dev
	.ci/system-packages units
	$(MAKE) dist PYTHON=/usr/bin/python3
	$(BIN)/pytest tests/units/under_systemd.py

clean:
	rm -rf .venv build dist *.egg-info
	find . -name '*.so' -delete

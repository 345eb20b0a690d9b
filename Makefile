PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: setup fit test test-sionna test-skyfield test-openntn check-install figures spot-figures benchmark

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable ".[dev]"
	touch $@

fit: setup
	$(BIN)/python scripts/train.py fit $(ARGS)

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q --numprocesses=2 --dist=loadfile $(ARGS)

test-sionna: setup
	$(INSTALL) --editable ".[sionna]"
	$(BIN)/pytest -q tests/link/test_sionna.py

test-skyfield: setup
	$(INSTALL) --editable ".[skyfield]"
	$(BIN)/pytest -q tests/link/test_skyfield.py

# OpenNTN asks for all of Sionna, whose ray tracer it does not use. So it is in no extra.
test-openntn: setup
	$(INSTALL) --editable ".[sionna]"
	$(INSTALL) --no-deps openntn
	$(BIN)/pytest -q tests/link/test_openntn.py

check-install: setup
	$(BIN)/python scripts/check_install.py

figures: setup
	for config in conf/figures/*-grid.yaml; do $(BIN)/unfold sweep --config $$config $(ARGS) || exit 1; done
	$(BIN)/python scripts/convergence.py --config conf/figures/convergence.yaml $(ARGS)
	for run in runs/figures/*; do for kind in csv png; do cp $$run/results.$$kind docs/figures/$${run##*/}.$$kind; done; done

spot-figures: setup
	for name in npam learned; do \
		$(BIN)/unfold sweep --config conf/figures/spot-$$name.yaml $(ARGS) && \
		cp runs/spot/$$name/results.csv docs/figures/spot-$$name.csv || exit 1; \
	done
	$(BIN)/python scripts/spot_figure.py

benchmark: setup
	$(BIN)/python scripts/benchmark.py $(ARGS)

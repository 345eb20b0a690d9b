PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: setup fit docs tutorial test test-heavy test-fast test-lowest test-sionna test-skyfield test-openntn check-install figure-convergence figures spot-figures results amplifier-results code-results example-results saturation-results crowd-figure benchmark

setup: .venv/.installed

# A venv keeps the Python that first made it. So one whose Python cannot take the pins is made anew.
.venv/.installed: pyproject.toml constraints.txt
	@$(BIN)/python scripts/check_platform.py 2> /dev/null || \
		{ $(PYTHON) scripts/check_platform.py && echo "Making a new .venv" && $(PYTHON) -m venv --clear .venv; }
	@test -x $(BIN)/pip || $(BIN)/python -m ensurepip --default-pip
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable ".[dev]"
	touch $@

fit: setup
	$(BIN)/python scripts/train.py fit $(ARGS)

# The site, in docs/_build/html. It runs the tutorial, and any warning is an error.
docs: .venv/.docs-installed
	rm -rf docs/_build
	$(BIN)/sphinx-build --fail-on-warning --conf-dir docs --doctree-dir docs/_build/doctrees $(ARGS) . docs/_build/html

# Runs the tutorial, and stores its output in it.
tutorial: .venv/.docs-installed
	PATH="$(abspath $(BIN)):$$PATH" python -c "import nbclient, nbformat; path = 'docs/tutorial.ipynb'; \
		nbformat.write(nbclient.execute(nbformat.read(path, 4), record_timing=False, coalesce_streams=True), path)"

.venv/.docs-installed: .venv/.installed
	$(INSTALL) --editable ".[docs]"
	touch $@

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q --numprocesses=2 --dist=loadfile -m "not heavy" $(ARGS)

test-heavy: setup
	$(BIN)/pytest -q --numprocesses=2 --dist=loadfile -m heavy $(ARGS)

test-fast: setup
	$(BIN)/pytest -q --numprocesses=2 --dist=loadfile -m "not slow and not heavy" $(ARGS)

# The fast tests on the lowest versions that pyproject.toml allows, in a venv that is deleted afterwards.
# Sionna is left out, since it needs a newer NumPy, SciPy and Matplotlib than we do.
test-lowest:
	venv=$$(mktemp -d) && trap 'rm -rf "$$venv"' EXIT && $(PYTHON) -m venv "$$venv" && \
	grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' | \
		grep -v hatchling > "$$venv/lowest.txt" && \
	"$$venv/bin/pip" install --quiet --constraint "$$venv/lowest.txt" --editable . pytest pytest-xdist && \
	"$$venv/bin/pytest" -q --numprocesses=2 --dist=loadfile -m "not slow and not heavy" $(ARGS)

test-sionna: setup
	$(BIN)/pytest -q tests/link/test_sionna.py

test-skyfield: setup
	$(INSTALL) --editable ".[skyfield]"
	$(BIN)/pytest -q tests/link/test_skyfield.py

# OpenNTN asks for all of Sionna, whose ray tracer it does not use. So it is in no extra.
test-openntn: setup
	$(INSTALL) --no-deps openntn
	$(BIN)/pytest -q tests/link/test_openntn.py

check-install: setup
	$(BIN)/python scripts/check_install.py

# The tables of docs/results.md. Every comparison resumes, and takes new receivers without running the others again.
COMPARISONS := $(filter-out amplifier codes example saturation,$(basename $(notdir $(wildcard conf/results/*.yaml))))

results: $(addprefix compare-,$(COMPARISONS))
	$(BIN)/python scripts/results.py $(COMPARISONS)

compare-%: setup
	OMP_NUM_THREADS=1 $(BIN)/unfold compare --config conf/results/$*.yaml $(ARGS)

crowd-figure: setup
	OMP_NUM_THREADS=1 $(BIN)/python scripts/dither_figure.py

# The tables for which something is trained first.
code-results: runs/results/codebook/finished
	$(MAKE) results COMPARISONS=codes

example-results: runs/results/mine/finished
	$(MAKE) results COMPARISONS=example

runs/results/codebook/finished: FIT := --config conf/codes.yaml
runs/results/mine/finished: FIT := --model.kind=runs/results/my_algorithm.py:Mine --model.operator=beams --task=set3 --trainer.max_epochs=1
runs/results/mine/finished: runs/results/my_algorithm.py
runs/results/codebook/finished runs/results/mine/finished: | setup
	rm -rf $(@D)
	OMP_NUM_THREADS=1 $(BIN)/unfold fit $(FIT) --trainer.default_root_dir=runs/results --run_name=$(@D:runs/results/%=%)
	touch $@

runs/results/my_algorithm.py:
	mkdir -p $(@D)
	sed -n '/^# my_algorithm.py/,/^```/p' docs/unfolding.md | grep -v '^```' > $@

CURVES := runs/results/curves
LINK_saleh := --scenario.amplifier=saleh --scenario.backoff_db=0
LINK_ideal := --scenario.backoff_db=null

saturation-results: $(foreach run,rapp-1 rapp-2 rapp-3 saleh-1 ideal-1,$(CURVES)/$(run)/finished)
	$(MAKE) results COMPARISONS=saturation

$(CURVES)/%/finished: | setup
	rm -rf $(@D)
	OMP_NUM_THREADS=1 $(BIN)/unfold fit --config conf/amplifier.yaml --task=set3-saturated $(LINK_$(firstword $(subst -, ,$*))) \
		--seed_everything=$(lastword $(subst -, ,$*)) --trainer.default_root_dir=$(CURVES) --run_name=$*
	touch $@

HEADS := runs/results/heads

amplifier-results: $(HEADS)/unrolled/finished
	$(MAKE) results COMPARISONS=amplifier

$(HEADS)/unrolled/finished: | $(HEADS)/labelled.npz
	rm -rf $(@D)
	OMP_NUM_THREADS=1 $(BIN)/unfold fit --config conf/adapt.yaml --data.captures=$| --trainer.default_root_dir=$(HEADS) --run_name=unrolled
	touch $@

$(HEADS)/labelled.npz: | setup
	$(BIN)/unfold simulate --bursts=300 --seed=1 --out=$@ $(addprefix --scenario.,physical=true snr_db=12 backoff_db=3 linewidth_hz=2)

# Every run resumes, and `make -j2 figures` runs two at once.
RUNS ?= runs/figures
FIGURES ?= docs/figures
COMPILE ?= $(if $(shell command -v g++),--compile)
SWEEPS := $(filter-out twelve-%,$(basename $(notdir $(wildcard conf/figures/*-grid.yaml))))

figures: $(addprefix figure-,$(SWEEPS) convergence)
	mkdir -p $(FIGURES)
	for run in $(SWEEPS) convergence; do for kind in csv png; do cp $(RUNS)/$$run/results.$$kind $(FIGURES)/$$run.$$kind || exit 1; done; done
	$(BIN)/python scripts/claims.py $(RUNS) > $(RUNS)/claims.md
	cp $(RUNS)/claims.md $(FIGURES)/claims.md

figure-convergence: setup
	OMP_NUM_THREADS=1 $(BIN)/python scripts/convergence.py --config conf/figures/convergence.yaml --out=$(RUNS)/convergence $(COMPILE) $(ARGS)

figure-%: setup
	OMP_NUM_THREADS=1 $(BIN)/unfold sweep --config conf/figures/$*.yaml --out=$(RUNS)/$* $(COMPILE) $(ARGS)

spot-figures: setup
	for name in npam learned; do \
		$(BIN)/unfold sweep --config conf/figures/spot-$$name.yaml $(ARGS) && \
		cp runs/spot/$$name/results.csv docs/figures/spot-$$name.csv || exit 1; \
	done
	$(BIN)/python scripts/spot_figure.py

# The tables of docs/speed.md. BASELINE=CHECKOUT adds the ratios to another checkout, and ARGS names the parts to run.
benchmark: setup
	$(BIN)/python scripts/benchmark.py $(ARGS)

PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --disable-pip-version-check --editable
SCRIPTS := open_loop_1d low_rank distributed_heat boundary_control convection_diffusion convection_tight block_jacobi \
	swing_up cart_pole controlled_flow output_feedback plate_sensors reduced_controller
PYTEST := -q --numprocesses auto --maxprocesses 4
OUTPUT ?= results

.PHONY: demo test test-ttpy test-petsc test-oldest lint figures baselines bench races

demo: .venv/installed
	mkdir -p $(OUTPUT)
	$(BIN)/dre-tt demo --output $(OUTPUT)/demo.png

test: .venv/installed-test
	$(BIN)/python -m pytest $(PYTEST)

test-ttpy: .venv-ttpy/installed
	.venv-ttpy/bin/python -m pytest $(PYTEST) --require-ttpy

test-petsc: .venv-petsc/installed
	.venv-petsc/bin/python -m pytest -q --require-petsc tests/sparse/test_petsc.py

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/python -m pytest -q tests/base/test_hosts.py tests/problem/test_stacks.py tests/projection/test_high_rank.py

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# FLAGS=--quick for small versions. OUTPUT=docs/figures renews the manual's figures.
figures: .venv/installed
	set -e; for script in $(SCRIPTS); do $(BIN)/python scripts/$$script.py --output $(OUTPUT) $(FLAGS); done

baselines:
	$(MAKE) figures FLAGS=--quick OUTPUT=data/baselines
	rm data/baselines/*.png data/baselines/*.h

# FLAGS=--full for the full set; see scripts/benchmark.py --help.
bench: .venv/installed-bench
	$(BIN)/python scripts/benchmark.py --output $(OUTPUT) $(FLAGS)

races: .venv/installed-bench
	$(BIN)/python scripts/races.py $(FLAGS)

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) .
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/python $(INSTALL) '.[$*]'
	touch $@

.venv-ttpy/installed: setup.cfg scripts/install_ttpy.sh
	PYTHON=$(PYTHON) scripts/install_ttpy.sh .venv-ttpy
	.venv-ttpy/bin/python $(INSTALL) '.[test]' numpy==1.26.4 'scipy<1.14'
	touch $@

.venv-petsc/installed: setup.cfg scripts/install_petsc.sh
	scripts/install_petsc.sh .venv-petsc
	.venv-petsc/bin/python $(INSTALL) . pytest numpy==1.26.4 'scipy<1.14'
	touch $@

# The least versions that setup.cfg allows. They have wheels for Python 3.12 and older.
.venv-oldest/installed: setup.cfg
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python $(INSTALL) . pytest numpy==1.26.0 scipy==1.12.0 scikit-fem==9.0.0 threadpoolctl==3.5.0 tqdm==4.60.0
	touch $@

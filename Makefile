PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# Two workers with one thread each are faster here than one worker with two.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal
EXTRAS := netcdf,dask,grib,zarr,geotiff,excel,maps,dev,studies
# Each `name>=version` of what users install, as `name==version`. torch is dealt with below.
FLOORS = $(shell sed '/^dev /,$$d' settings.ini | grep -o '[^ ]*>=[0-9.]*' | grep -v ^torch | sed 's/>=/==/')

.PHONY: demo test test-slow test-oldest lint docs export benchmark study

demo: .venv/core  ## Fit a whole-brain run and write demo/report.html
	$(BIN)/covnet demo -o demo

test: .venv/dev  ## Notebooks, tests/, and the check that modules match notebooks
	$(PYTEST)

test-slow: .venv/browser  ## The same, with the tests and cells marked slow; needs chromium on PATH
	$(PYTEST) --slow

test-oldest: .venv/oldest/done  ## The tests, with the lowest versions that settings.ini allows
	$(PYTEST:$(BIN)/%=.venv/oldest/bin/%)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev  ## Build the site into _docs/html
	$(BIN)/sphinx-build -M html nbs _docs -c docs -W --keep-going -q

benchmark: .venv/dev  ## Speed and memory, into benchmarks/results
	$(BIN)/python benchmarks/run.py

study: .venv/dev  ## The simulation study, into results/standard; resumes where it stopped
	$(BIN)/python -m covnet.study --jobs 2

export: .venv/dev  ## Format the notebooks, write the modules, clean the notebooks
	$(BIN)/ruff format --quiet .
	$(BIN)/nbdev-export
	$(BIN)/nbdev-clean

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: settings.ini constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/dev: settings.ini constraints.txt | $(BIN)/python
	$(INSTALL) ".[$(EXTRAS),docs]"
	touch $@ .venv/core

.venv/browser: .venv/dev
	$(INSTALL) ".[browser]"
	touch $@

.venv/oldest/done: settings.ini constraints.txt
ifdef OLD_TORCH  # a Python that has a CPU build of the lowest torch
	$(OLD_TORCH) -c "import torch"
	$(OLD_TORCH) -m venv --clear --system-site-packages $(@D)
else
	$(PYTHON) -m venv --clear $(@D)
endif
	$(@D)/bin/python -m pip install --quiet $(if $(OLD_TORCH),,--constraint constraints.txt) \
		--editable ".[$(EXTRAS)]" $(sort $(FLOORS:%="%"))
	touch $@

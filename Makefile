# Each target creates .venv if it has to, and installs only the extra that it needs.

RECENT_ENOUGH = -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for python in python3 python python3.13 python3.12 python3.11; do \
	$$python $(RECENT_ENOUGH) 2>/dev/null && echo $$python && break; done)
VENV ?= .venv
BIN = $(VENV)/bin
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# GLIDE, one of the peers, needs Python 3.12.
PEERS_PYTHON ?= $(shell for python in $(PYTHON) python3.14 python3.13 python3.12 \
	"$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/*/bin/python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$python && break; done)
PEERS_VENV ?= .venv-peers
NOTEBOOKS = $(wildcard tutorials/*.ipynb)

.PHONY: help demo lab test lint docs tutorials figures
.PRECIOUS: $(VENV)/.with-%

help:
	@echo "make demo       run a real analysis and write demo-report.html"
	@echo "make lab        open JupyterLab on the tutorials"
	@echo "make test       run the tests; ARGS=... goes to pytest"
	@echo "make lint       check style, types and the order of imports"
	@echo "make docs       run the manual's examples, and build its site in build/site"
	@echo "make tutorials  execute the tutorials into build/tutorials"
	@echo "make figures    remeasure the manual's figures; DATA=FOLDER has the public data"

demo: $(VENV)/.with-lab
	$(BIN)/python tutorials/demo.py demo-report.html

# Containers often have no user but root, as whom Jupyter does not start unless told to.
# Served from the root, which the tutorials' links into the manual need.
# binder/labconfig/ opens those as rendered pages, for this server alone.
lab: $(VENV)/.with-lab $(VENV)/.with-dask
	JUPYTER_CONFIG_PATH="$$PWD/binder$${JUPYTER_CONFIG_PATH:+:$$JUPYTER_CONFIG_PATH}" \
		$(BIN)/jupyter lab --allow-root --LabApp.default_url=/lab/tree/tutorials/README.md $(ARGS) .

test: $(VENV)/.with-test
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A stale output, a broken link or any other warning fails the build.
docs: $(VENV)/.with-docs
	$(ONE_THREAD) $(BIN)/python docs/outputs.py --check
	rm -rf build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

# On a copy, since a tutorial may write files beside itself.
tutorials: $(VENV)/.with-test
	$(if $(NOTEBOOKS),,$(error There are no notebooks in tutorials/))
	rm -rf build/tutorials && mkdir -p build && cp -R tutorials build/tutorials
	$(BIN)/jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.timeout=600 $(addprefix build/,$(NOTEBOOKS))

# The peers hold some libraries back, so they have an environment of their own.
figures:
	$(MAKE) $(PEERS_VENV)/.with-peers VENV=$(PEERS_VENV) PYTHON=$(or $(PEERS_PYTHON),$(PYTHON))
	$(PEERS_VENV)/bin/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(ARGS)

$(VENV)/.with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --quiet --editable ".[$*]"
	@touch $@

$(BIN)/pip:
	$(if $(PYTHON),,$(error Python 3.11 or later is needed. Name it with PYTHON=/path/to/python))
	@echo "Setting up $(VENV). The first install takes a few minutes."
	$(PYTHON) -m venv $(VENV)

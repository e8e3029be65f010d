# Most targets first create .venv with the versions in constraints.txt, unless it is up to date.
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?= -n 2 --dist worksteal
CONDA ?= micromamba
DOCS_VENV ?= .venv-docs
ENVS ?= .venv-versions

BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip
INSTALL := $(PIP) install --quiet --no-compile --constraint constraints.txt
INSTALLED := $(VENV)/.installed

.PHONY: docs demo test test-oldest test-newest test-versions lint install pins

demo: $(INSTALLED)
	$(BIN)/python examples/demo.py

test: $(INSTALLED)
	$(BIN)/python -m pytest $(PYTEST_ARGS)

# The ends of the supported range, outside CI. conda-forge supplies the Pythons.
test-versions: test-oldest test-newest

test-oldest test-newest: test-%: $(ENVS)/%/.installed
	$(ENVS)/$*/bin/python -m pytest $(PYTEST_ARGS)

$(ENVS)/oldest/.installed: constraints-oldest.txt
	$(CONDA) create --yes --quiet --prefix $(abspath $(@D)) --channel conda-forge \
		python=3.11 pytorch-cpu=2.5 pip
	$(@D)/bin/python -m pip install --quiet --no-compile --constraint $< --editable ".[dev]"
	touch $@

$(ENVS)/newest/.installed:
	$(CONDA) create --yes --quiet --prefix $(abspath $(@D)) --channel conda-forge python=3.14 pip
	$(@D)/bin/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site is built from the source text, so its environment needs the docs extra alone.
docs: $(DOCS_VENV)/.installed
	$(DOCS_VENV)/bin/mkdocs build

$(DOCS_VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -c 'import tomllib; project = tomllib.load(open("$<", "rb"))["project"]; \
		print(*project["optional-dependencies"]["docs"], sep="\n")' > $(@D)/requirements.txt
	$(@D)/bin/python -m pip install --quiet --requirement $(@D)/requirements.txt
	touch $@

install: $(INSTALLED)

# Records what is in the environment now, so upgrade it first.
pins: $(INSTALLED)
	echo "# The versions that make and CI install. Rewrite with: make pins" > constraints.txt
	$(PIP) freeze --exclude-editable | sed 's/+.*//' >> constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed. Name one: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv $(VENV)

# torch goes first, so that no other package chooses its version. pip compiles on one core,
# and compileall on all; it may fail on a package's files for other versions of Python.
$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) "$$(grep '^torch==' constraints.txt)"
	$(INSTALL) --editable ".[dev]"
	$(BIN)/python -m compileall -qq -j 0 -x '/tests/' $(VENV)/lib || true
	touch $@

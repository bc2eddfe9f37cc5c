PYTHON ?= python3
VENV ?= .venv
NB ?= $(wildcard book/*.ipynb)
JOBS ?= 2
ARGS :=
PINS := -c constraints.txt
BIN := $(VENV)/bin
READY := $(VENV)/.installed
INSTALL := $(BIN)/pip install --quiet
UNPINNED := mlnoise: the versions in constraints.txt could not be installed here, so trying \
	unpinned ones. They are untested, and the last digits of a stored output may differ.

# uv installs ten times as fast, but ignores pip's settings, such as a mirror. So it is a choice.
ifdef UV
INSTALL := $(INSTALL) $(PINS) uv && $(BIN)/uv pip install --quiet --system-certs --python $(VENV)
endif

.PHONY: book site test portable lint outputs lab venv clean

# --all, because Sphinx cannot tell that a change to mlnoise changes a chapter's numbers.
book: $(READY)
	$(BIN)/jupyter-book build . --all --warningiserror --keep-going

# The same site, from the outputs stored in the notebooks. `make test` checks that they are current.
site: $(READY)
	MLNOISE_STORED_OUTPUTS=1 $(MAKE) book

test: $(READY)
	$(BIN)/pytest --nbval -n $(JOBS) $(ARGS)

# The stored outputs must not depend on the number of threads or the CPU's instruction set.
portable: $(READY)
	NUMBA_CPU_NAME=generic NUMBA_NUM_THREADS=1 OMP_NUM_THREADS=1 MLNOISE_CHECK_OUTPUTS=1 \
		$(MAKE) book

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Refresh the stored outputs: of every notebook, or of those in NB=...
# Streams are merged in a second pass, because nbconvert would merge them before it executes.
outputs: $(READY)
	$(BIN)/jupyter-nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False $(NB)
	$(BIN)/jupyter-nbconvert --to notebook --coalesce-streams --inplace $(NB)
	$(MAKE) book/front.png

# The README's picture is the front page's figure.
book/front.png: book/index.ipynb
	rm -rf _build/front
	$(BIN)/jupyter-nbconvert --to markdown --output-dir _build/front $<
	cp _build/front/index_files/*.png $@

lab: $(READY)
	$(BIN)/jupyter-lab book

venv: $(READY)

clean:
	rm -rf _build build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find mlnoise tests benchmarks book -name __pycache__ -prune -exec rm -rf {} +

# The pins have no wheels for Intel Macs, or for a Python newer than they are.
$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"mlnoise needs Python 3.11 or later; try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(INSTALL) --only-binary :all: --no-binary mlnoise $(PINS) -e ".[dev]" || { \
		test -z "$$MLNOISE_REQUIRE_PINS" && echo "$(UNPINNED)" >&2 && \
		$(BIN)/pip install --quiet --prefer-binary -e ".[dev]"; }
	touch $@

PYTHON ?= python3
VENV := .venv
BENCH_VENV := .venv-bench
OLD_VENV := .venv-oldest
# Two workers fill two cores, so more threads in each would only wait for one another.
THREADS := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := $(THREADS) $(VENV)/bin/pytest -q -n 2 --dist loadfile

.PHONY: bench check docs test oldest lint types speed

# The benchmark needs no extra, so it gets a small environment of its own.
$(BENCH_VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(BENCH_VENV)
	$(BENCH_VENV)/bin/pip install --quiet -c constraints.txt -e .
	touch $@

# torch goes first, so that nothing else picks its build.
$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet -c constraints.txt torch
	$(VENV)/bin/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# Each dependency at the floor that pyproject.toml declares, and no extra.
$(OLD_VENV)/dependencies: pyproject.toml
	$(PYTHON) -m venv --clear $(OLD_VENV)
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(OLD_VENV)/floors.txt
	$(OLD_VENV)/bin/pip install --quiet --no-compile -r $(OLD_VENV)/floors.txt mpmath pytest
	touch $@

$(OLD_VENV)/installed: $(OLD_VENV)/dependencies
	$(OLD_VENV)/bin/pip install --quiet --no-deps -e .
	touch $@

bench: $(BENCH_VENV)/installed
	$(BENCH_VENV)/bin/latent-envs bench

test: $(VENV)/installed
	$(PYTEST) --durations 10

# The manual, in site/. A broken link or a page that is missing from mkdocs.yml is an error.
docs: $(VENV)/installed
	NO_MKDOCS_2_WARNING=1 $(VENV)/bin/mkdocs build --strict

# For a contributor: everything but the tests that train, prove, compile much or start processes.
check: lint
	$(PYTEST) -m "not slow"

# The quick tests, less those that need an extra, and those of the tracer and the prover, which take
# minutes to compile. One process compiles each kernel only once.
oldest: $(OLD_VENV)/installed
	NUMBA_CACHE_DIR=$(CURDIR)/$(OLD_VENV)/kernels $(THREADS) $(OLD_VENV)/bin/python -m pytest \
		-q -m "not slow" --without-extras --ignore tests/equations --ignore tests/prover

lint: $(VENV)/installed types
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .

# mypy and import-linter need wrappers/ and agents/ where a wheel puts them.
types: $(VENV)/installed
	tree=$$(mktemp -d) && trap 'rm -rf "$$tree"' EXIT && \
	cp -r latent_envs "$$tree" && cp -r wrappers agents "$$tree/latent_envs" && cd "$$tree" && \
	"$(CURDIR)/$(VENV)/bin/mypy" --config-file "$(CURDIR)/pyproject.toml" \
		--cache-dir "$(CURDIR)/.mypy_cache" -p latent_envs && \
	"$(CURDIR)/$(VENV)/bin/lint-imports" --no-cache --no-logo "$(CURDIR)/pyproject.toml"

speed: $(VENV)/installed
	$(VENV)/bin/python measurements/speed.py
	$(VENV)/bin/python measurements/light_start.py

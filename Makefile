PYTHON ?= python3
VENV := .venv
BENCH_VENV := .venv-bench

.PHONY: bench test lint types speed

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

bench: $(BENCH_VENV)/installed
	$(BENCH_VENV)/bin/latent-envs bench

test: $(VENV)/installed
	$(VENV)/bin/pytest -q -n 2 --dist loadfile --durations 10

lint: $(VENV)/installed types
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .

# mypy needs wrappers/ and agents/ where a wheel puts them.
types: $(VENV)/installed
	tree=$$(mktemp -d) && trap 'rm -rf "$$tree"' EXIT && \
	cp -r latent_envs "$$tree" && cp -r wrappers agents "$$tree/latent_envs" && cd "$$tree" && \
	"$(CURDIR)/$(VENV)/bin/mypy" --config-file "$(CURDIR)/pyproject.toml" \
		--cache-dir "$(CURDIR)/.mypy_cache" -p latent_envs

speed: $(VENV)/installed
	$(VENV)/bin/python benchmarks/speed.py

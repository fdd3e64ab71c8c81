PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock
PARALLEL := --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-lowest test-arm lint docs bench lock

demo: $(VENV)/.installed
	$(BIN)/sweep run policy-grid

# Compiling is several times as fast unoptimised. CI sets NUMBA_OPT=3, which users get.
test: $(VENV)/.installed-test
	NUMBA_OPT=$${NUMBA_OPT:-0} $(BIN)/pytest $(PARALLEL)

# Every declared lower bound as an exact version.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	grep -oE '"[A-Za-z0-9-]+(\[[a-z0-9,]+\])?>=[0-9.]+"' pyproject.toml | sed -E 's/"//g; s/\[.*\]//; s/>=/==/' \
		> .venv-lowest/bounds.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/bounds.txt --editable '.[test]'
	.venv-lowest/bin/pytest $(PARALLEL)

test-arm: $(VENV)/.installed
	.ci/arm $(BIN)/python

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/python -m docs.tools
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --quiet
	@echo "To read it: $(BIN)/python -m http.server --bind 127.0.0.1 --directory site"

bench: $(VENV)/.installed-peers
	$(BIN)/python -m benchmarks

lock:
	uv pip compile --quiet --universal --python-version 3.11 --extra test --extra lint --extra peers --no-header --no-annotate \
		pyproject.toml --output-file requirements.lock

$(VENV)/.installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(INSTALL) --only-binary heyoka --editable '.[$*]'
	touch $@

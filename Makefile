PYTHON ?= $(shell for p in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin
INSTALL := -m pip install --quiet --disable-pip-version-check

.PHONY: run demo test test-install test-livekit lint soak bench pins

run: .venv/installed
	$(BIN)/creditgate serve $(ARGS)

demo: .venv/installed
	$(BIN)/creditgate demo $(ARGS)

test: .venv/installed-test
	@$(BIN)/python -m compileall -q gateway
	$(BIN)/pytest -n 3 -m "not livekit and not install" $(ARGS)

test-install: .venv/installed-test
	$(BIN)/pytest -n 3 -m install tests/test_install.py $(ARGS)

# The plugin is large, so it has its own environment. The import makes its absence a failure, not a skip.
test-livekit: .venv-livekit/installed
	.venv-livekit/bin/python -c 'import livekit.plugins.bithuman'
	.venv-livekit/bin/pytest tests/providers/test_livekit.py $(ARGS)

.venv-livekit/installed: pyproject.toml tests/providers/livekit-pins.txt
	$(PYTHON) -m venv .venv-livekit
	.venv-livekit/bin/python $(INSTALL) -r tests/providers/livekit-pins.txt -e .
	@touch $@

lint: .venv/installed-test .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: .venv/installed-test
	$(BIN)/python -m tests.simulation --operations 1000000
	$(BIN)/python -m tests.soak

bench: .venv/installed-test
	@$(BIN)/python -m compileall -q gateway
	$(BIN)/python -m bench $(ARGS)

pins:
	rm -rf .venv-pins && $(PYTHON) -m venv .venv-pins
	.venv-pins/bin/python $(INSTALL) -e '.[test,lint]'
	(head -1 constraints.txt; .venv-pins/bin/pip freeze --exclude-editable | grep ==) > .venv-pins/constraints.txt
	mv .venv-pins/constraints.txt constraints.txt && rm -rf .venv-pins

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "creditgate needs Python 3.11 or later"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python $(INSTALL) -c constraints.txt -e .
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python $(INSTALL) -c constraints.txt -e '.[$*]'
	@touch $@ .venv/installed

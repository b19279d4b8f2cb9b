PYTHON ?= python3
DEV := .venv
DEMO := .venv-demo
# Tools are named by their paths: make 3.81 does not look for a command in an exported PATH.
BIN := $(DEV)/bin
SOURCE := proto common master worker client

.PHONY: demo test test-containers test-packaging test-release lint stubs install

demo: $(DEMO)/ready
	@$(DEMO)/bin/bacc demo

# The tests start hundreds of processes, which should not each compile the source.
test: install
	@$(BIN)/python -m compileall -q $(SOURCE)
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# Uses the Docker engine that `docker` reaches.
test-containers: install
	$(BIN)/pytest -m containers tests/deploy

test-packaging: install
	$(BIN)/pytest -m packaging tests/test_packaging.py

test-release: install
	$(BIN)/pytest -m release tests/release

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	rm -rf build/stubs && mkdir -p build/stubs && proto/generate.sh $(BIN)/python build/stubs
	diff -r -x '*.proto' -x __init__.py -x __pycache__ -x py.typed build/stubs/bacc_proto proto/bacc_proto

stubs: install
	proto/generate.sh $(BIN)/python proto

install: $(DEV)/ready

$(DEV)/ready: pyproject.toml requirements-dev.txt constraints-dev.txt
	$(PYTHON) -m venv $(DEV)
	$(BIN)/pip install --quiet -r requirements-dev.txt -c constraints-dev.txt
	touch $@

$(DEMO)/ready: pyproject.toml
	$(PYTHON) -m venv $(DEMO)
	$(DEMO)/bin/pip install --quiet -e '.[demo]'
	touch $@

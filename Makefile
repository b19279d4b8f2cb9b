PYTHON ?= python3
DEV := .venv
DEMO := .venv-demo
STUBS := .venv-stubs
LOWEST := .venv-lowest
CLIENTS := .venv-clients
MODELS := .venv-models
BENCHMARK := .venv-benchmark
# Tools are named by their paths: make 3.81 does not look for a command in an exported PATH.
BIN := $(DEV)/bin
CORE_TESTS := tests/common tests/worker tests/master/jobs tests/master/scheduler \
	tests/master/test_limits.py \
	tests/master/test_metrics.py tests/master/test_stragglers.py tests/client/test_cli.py \
	tests/client/test_client.py tests/client/test_files.py tests/client/test_table_files.py \
	tests/client/test_search.py tests/master/api/inference
WITH_SLOW := -m 'slow or not slow'
SOURCE := proto common master worker client

.PHONY: benchmark demo test test-clients test-containers test-docs test-lowest test-models \
	test-packaging test-release test-slow test-streams lint api-reference stubs install

demo: $(DEMO)/ready
	@$(DEMO)/bin/bacc demo

# See docs/results/real-work.md. FLAGS=--quick only checks that it runs.
benchmark: $(BENCHMARK)/ready
	$(BENCHMARK)/bin/python -m benchmarks.real_work $(FLAGS)

# The tests start hundreds of processes, which should not each compile the source.
# They also wait a lot, so three of them at once keep two cores busy.
test: install
	@$(BIN)/python -m compileall -q $(SOURCE)
	$(BIN)/pytest --numprocesses 3 --dist loadfile

test-slow: install
	$(BIN)/pytest --numprocesses 2 -m slow

# Two processes, because Triton's and KServe's clients cannot be imported side by side.
test-clients: $(CLIENTS)/ready
	$(CLIENTS)/bin/pytest -m clients tests/clients --ignore tests/clients/test_kserve.py
	$(CLIENTS)/bin/pytest -m clients tests/clients/test_kserve.py

# The manual's snippets on real models, search against Faiss, and map against Ray Data. They
# download about 500 MB from Hugging Face.
test-models: $(MODELS)/ready
	$(MODELS)/bin/pytest -m models tests/models tests/test_benchmarks.py

# What moves large tensors, with gRPC's streams in the place of shared memory, as between hosts.
test-streams: install
	BACC_SHARED_MEMORY=0 $(BIN)/pytest --numprocesses 2 --dist loadfile $(WITH_SLOW) \
		tests/master/test_faults.py tests/master/test_limits.py tests/client/test_client.py \
		tests/client/test_any_items.py tests/client/test_search.py tests/soak

# The manual's snippets, the examples, and the simulations behind its figures.
test-docs: install
	$(BIN)/pytest --numprocesses 2 -m docs tests/test_docs.py tests/test_api_reference.py \
		tests/test_benchmarks.py

# Uses the Docker engine that `docker` reaches.
test-containers: install
	$(BIN)/pytest -m containers tests/deploy

test-packaging: install
	$(BIN)/pytest -m packaging tests/test_packaging.py

# The demo and the core tests, with every dependency at its lower bound.
test-lowest: $(LOWEST)/ready
	$(LOWEST)/bin/bacc demo
	$(LOWEST)/bin/pytest --numprocesses 2 --dist loadfile $(WITH_SLOW) $(CORE_TESTS)

test-release: install
	$(BIN)/pytest -m release tests/release

lint: install $(STUBS)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	rm -rf build/stubs && mkdir -p build/stubs && proto/generate.sh $(STUBS)/bin/python build/stubs
	diff -r -x '*.proto' -x __init__.py -x __pycache__ -x py.typed build/stubs/bacc_proto proto/bacc_proto

api-reference: install
	$(BIN)/python docs/generate_api.py

stubs: $(STUBS)/ready
	proto/generate.sh $(STUBS)/bin/python proto

install: $(DEV)/ready

$(DEV)/ready: pyproject.toml requirements-dev.txt constraints-dev.txt
	$(PYTHON) -m venv $(DEV)
	$(BIN)/pip install --quiet -r requirements-dev.txt -c constraints-dev.txt
	touch $@

$(DEMO)/ready: pyproject.toml
	$(PYTHON) -m venv $(DEMO)
	$(DEMO)/bin/pip install --quiet -e '.[demo]'
	touch $@

# Those clients need an older protobuf than constraints-dev.txt has. An older wheel of Triton's
# client holds perf_analyzer, which links to CUDA's library even without a GPU.
$(CLIENTS)/ready: pyproject.toml tests/clients/requirements.txt
	$(PYTHON) -m venv $(CLIENTS)
	$(CLIENTS)/bin/pip install --quiet -e '.[onnx,serve]' -r tests/clients/requirements.txt
	$(CLIENTS)/bin/pip install --quiet --no-deps --upgrade --target $(CLIENTS)/perf_analyzer \
		tritonclient==2.45.0 nvidia-cuda-runtime-cu12
	touch $@

$(MODELS)/ready: pyproject.toml constraints-dev.txt tests/models/requirements.txt
	$(PYTHON) -m venv $(MODELS)
	$(MODELS)/bin/pip install --quiet -e '.[onnx,torch]' -r tests/models/requirements.txt -c constraints-dev.txt
	touch $@

$(BENCHMARK)/ready: pyproject.toml $(wildcard benchmarks/real_work/*requirements.txt)
	$(PYTHON) -m venv $(BENCHMARK)
	$(BENCHMARK)/bin/pip install --quiet -r benchmarks/real_work/requirements.txt
	$(BENCHMARK)/bin/python -c 'from benchmarks.serving import models; models.download_minilm()'
	touch $@

# Stubs run on no protobuf older than their generator's, so its version sets our lower bound.
$(STUBS)/ready: Makefile
	$(PYTHON) -m venv $(STUBS)
	$(STUBS)/bin/pip install --quiet grpcio-tools==1.71.0
	touch $@

$(LOWEST)/ready: pyproject.toml constraints-dev.txt
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n 's/^    "\([a-z-]*\)>=\([0-9.]*\)",.*/\1==\2/p' pyproject.toml > $(LOWEST)/bounds.txt
	grep -E '^(onnx|serve|tables) = ' pyproject.toml | grep -oE '[a-z]+>=[0-9.]+' | sed 's/>=/==/' >> $(LOWEST)/bounds.txt
	grep '^torch==' constraints-dev.txt >> $(LOWEST)/bounds.txt
	$(LOWEST)/bin/pip install --quiet -r $(LOWEST)/bounds.txt -e '.[demo,plot]' \
		hypothesis onnx pandas psutil pytest pytest-timeout pytest-xdist
	touch $@

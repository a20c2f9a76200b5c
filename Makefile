PYTHON ?= python3
LOWEST_PYTHON ?= python3.10
BIN := $(CURDIR)/.venv/bin
INSTALLED := .venv/installed

.PHONY: demo test bench gpu-check sanitize installs lowest emulated packages

export BOXCONV_REQUIRE_CORE := 1
# Packages are installed uncompiled, so each process would otherwise compile torch's sources anew.
unexport PYTHONDONTWRITEBYTECODE

# The core's property tests, for pytest.
CORE_TESTS = -k '(cpu or core or _kernels.py or test_signatures.py) and not reference and not triton and not failed_allocation' \
	$(foreach name,contract core core_pooled core_samples core_windows numerics quantize paper choice \
		kernels memory_kernels workspace_kernels signatures,\
		$(shell find $(CURDIR)/tests -name test_$(name).py))

demo: $(INSTALLED)
	$(BIN)/python examples/train_mnist.py --models wide --offline --epochs 8
	$(BIN)/python examples/read_page.py --twin $(ARGS)
	$(BIN)/python -m benchmarks.speed --only 'horse 1→1 31x31'

test: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# make bench IMAGES=DIR VIDEO=FILE DATA=FOLDER ARGS="--only 31x31"
bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.lenets $(if $(DATA),--data "$(DATA)")
	$(BIN)/python -m benchmarks.impulses $(if $(DATA),--data "$(DATA)")
	$(BIN)/python -m benchmarks.networks $(if $(IMAGES),--images "$(IMAGES)")
	$(BIN)/python -m benchmarks.networks --training $(if $(IMAGES),--images "$(IMAGES)")
	$(BIN)/python -m benchmarks.networks --callers 4 --only 'mobilenet.*224'
	$(BIN)/python -m benchmarks.networks --streams
	$(BIN)/python -m benchmarks.networks --videos $(if $(VIDEO),"$(VIDEO)")
	$(BIN)/python -m benchmarks.operations
	$(BIN)/python -m benchmarks.speed $(if $(IMAGES),--images "$(IMAGES)") $(ARGS)
	$(BIN)/python -m benchmarks.structure $(if $(IMAGES),--images "$(IMAGES)")

# It installs nothing, so that it runs offline on the machine's own torch, triton and pytest.
gpu-check:
	$(if $(wildcard $(INSTALLED)),$(BIN)/python,$(PYTHON)) -m benchmarks.gpu_check $(ARGS)

# For GCC on Linux. -S keeps the editable install from shadowing the sanitized copy. An allocation
# that is too large has to throw, which ASan's own operator new never does.
sanitize: $(INSTALLED)
	$(BIN)/pip install -q --no-deps --upgrade --target build/sanitize -C cmake.define.BOXCONV_SANITIZE=ON .
	cd build/sanitize && \
	PYTHONPATH="$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("platlib"))')" \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 \
	$(BIN)/python -S -m pytest -q --capture=sys -o pythonpath=tests $(CORE_TESTS)

installs: $(INSTALLED)
	checks/installs.sh $(BIN)/python

lowest:
	checks/lowest.sh $(LOWEST_PYTHON) $(ARGS)

packages: $(INSTALLED)
	checks/packages.sh $(BIN)/python $(ARGS)

emulated: $(INSTALLED)
	checks/avx512.sh $(BIN)/python $(or $(ARGS),$(CORE_TESTS))
	checks/aarch64.sh $(BIN)/python $(or $(ARGS),$(CORE_TESTS))
	$(BIN)/python -m pytest -q tests/installation/test_processors.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml CMakeLists.txt $(shell find kernels/cpu -type f) | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e '.[dev]'
	touch $@

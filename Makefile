# Every target sets up the environment that it needs. ARGS goes to pytest or the benchmarks.

PYTHON ?= python3
CUDA ?= cuda13
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard kernels/*.cpp kernels/*.hpp)
STANDIN := PYTHONPATH=tests/standin
# A process for each core. Tests of threads ask for their own.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n logical --maxprocesses 8 --dist loadfile

.PHONY: run test lint lint-deploy test-install test-cuda validate bench clean

run: .venv/ready
	$(BIN)/tnsp run examples/paper.toml --overwrite

test: .venv/ready
	$(PYTEST) $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs shellcheck, from the system's packages. tally has Docker's own checks, and needs no engine.
lint-deploy: .venv-deploy/ready
	shellcheck deploy/*.sh deploy/*.sbatch
	.venv-deploy/bin/tally lint --slow-checks off --context . \
		--ignore tally/newline-between-instructions --ignore hadolint/DL3057 Dockerfile

test-install: .venv/ready
	$(PYTEST) -m install $(ARGS)

# Needs no GPU: the real CUDA wheels, alone and over the null driver, then the suite on the stand-in.
test-cuda: .venv/ready .venv-$(CUDA)/ready
	TNSP_REQUIRE_CUDA_WHEELS=1 .venv-$(CUDA)/bin/python -m pytest tests/cuda_wheels
	$(STANDIN) $(PYTEST) --device cuda $(ARGS)
	$(STANDIN) TNSP_CUTENSOR=off $(PYTEST) --device cuda $(ARGS)

validate: .venv/ready
	$(BIN)/python -m pytest -m validate --capture=no $(ARGS)

# On a GPU: make bench EXTRAS='[cuda13]' ARGS='--device cuda'
bench: .venv-bench/ready
	$(if $(EXTRAS),.venv-bench/bin/python -m pip install --quiet --editable ".$(EXTRAS)")
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE .venv-bench/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv .venv-* build dist *.egg-info tnsp_gpu/backend/cpu/*.so

# $(1): what pip installs into the environment that holds the target.
define environment
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet $(1)
	$(@D)/bin/python -m compileall -q tnsp_gpu
	touch $@
endef

.venv/ready: $(BUILD_INPUTS)
	$(call environment,--editable ".[dev]")

.venv-$(CUDA)/ready: $(BUILD_INPUTS)
	$(call environment,--editable ".[$(CUDA)]" pytest nvmath-python)

.venv-deploy/ready:
	$(call environment,tally-cli==0.45.0)

.venv-bench/ready: $(BUILD_INPUTS) benchmarks/requirements.txt
	$(call environment,--editable . --requirement benchmarks/requirements.txt)

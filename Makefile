PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CUDA ?= cuda12
INSTALLER ?= $(BIN)/pip install -q --no-compile
# Compiling spends a tenth of its time in malloc.
MALLOC := glibc.malloc.tcache_count=8192:glibc.malloc.top_pad=67108864:glibc.malloc.hugetlb=1
PYTEST := GLIBC_TUNABLES=$(MALLOC) $(BIN)/pytest -q -n 2 --dist worksteal
# Most tests are not about the code that XLA emits, and spend their time compiling it. So it is
# optimised lightly, or not at all if they draw little. Only JAX 0.10 has the last flag.
IS_JAX_0_10 = $(shell $(BIN)/pip show jaxlib | grep '^Version: 0\.10\.')
QUICKLY = --xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1 \
	$(if $(IS_JAX_0_10),--xla_cpu_use_fusion_emitters=false)
LIGHTLY_OPTIMISED = XLA_FLAGS="--xla_backend_optimization_level=1 $(QUICKLY)"
UNOPTIMISED = XLA_FLAGS="--xla_backend_optimization_level=0 $(QUICKLY)"
CUDA_PYTEST := PYTHONPATH=$(VENV)/cuda JAX_PLATFORMS=cpu $(PYTEST) tests/gpu
# The tests that lean most on how JAX traces, stores and draws.
NEAR_JAX := tests/store/test_storage.py tests/optim/test_wrapper.py tests/test_*.py

# The tests start dozens of processes, and each would parse JAX's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run study test test-slow test-exhaustive test-jax test-cuda lint docs notebooks benchmark gpu compare

run: $(VENV)/.runtime
	$(BIN)/python -m experiments.paper

study: $(VENV)/.runtime
	$(BIN)/python -m experiments.paper --full

test: $(VENV)/.test
	$(PYTEST) -m "not slow" tests/compiler
	$(LIGHTLY_OPTIMISED) $(PYTEST) -m "not slow" --ignore tests/compiler

test-slow: $(VENV)/.test
	$(UNOPTIMISED) $(PYTEST) -m "slow and brief and not exhaustive"
	$(LIGHTLY_OPTIMISED) $(PYTEST) -m "slow and not brief and not exhaustive"

# Compiles for GPUs, and needs none.
test-cuda: $(VENV)/.test $(VENV)/.cuda
	$(CUDA_PYTEST) -m "not exhaustive"

test-exhaustive: $(VENV)/.test $(VENV)/.cuda
	$(PYTEST) -m exhaustive
	$(CUDA_PYTEST) -m exhaustive

# For another release of JAX.
test-jax: $(VENV)/.test $(VENV)/.cuda
	$(PYTEST) -m "not slow" tests/compiler
	$(UNOPTIMISED) $(PYTEST) -m "slow and on_every_jax and not exhaustive" tests/compiler
	$(LIGHTLY_OPTIMISED) $(PYTEST) -m "not slow or on_every_jax" $(NEAR_JAX)
	$(CUDA_PYTEST) -m "on_every_jax and not exhaustive"

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m experiments.notebooks

# The benchmark starts child processes, which could not share a preallocated GPU.
benchmark: $(VENV)/.experiments
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m experiments.speed.benchmark

# Needs a GPU. It has an environment of its own, with JAX's CUDA build.
gpu: export XLA_PYTHON_CLIENT_PREALLOCATE = false
gpu:
	$(MAKE) .venv-$(CUDA)/.experiments VENV=.venv-$(CUDA)
	.venv-$(CUDA)/bin/pip install -q "jax[$(CUDA)]"
	.venv-$(CUDA)/bin/python -m experiments.gpu.check
	.venv-$(CUDA)/bin/python -m experiments.speed.benchmark ordinary arch waiting scaling params

compare: $(VENV)/.experiments
	$(BIN)/python -m experiments.accuracy.compare

$(VENV)/.runtime: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALLER) -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.experiments: $(VENV)/.%: $(VENV)/.runtime
	$(INSTALLER) -e ".[$*]"
	touch $@

# The CUDA plugin is kept off the environment's own path, where JAX would look for a GPU whenever
# it starts. Its releases can lag behind JAX's, so it gets a JAX of its own version beside it.
$(VENV)/.cuda: $(VENV)/.runtime
	rm -rf $(VENV)/cuda
	version=$$($(BIN)/pip show jaxlib | sed -n 's/^Version: //p') && \
	$(INSTALLER) --no-deps --target $(VENV)/cuda "jax-cuda12-plugin<=$$version"
	version=$$(PYTHONPATH=$(VENV)/cuda $(BIN)/pip show jax-cuda12-plugin | sed -n 's/^Version: //p') && \
	$(INSTALLER) --no-deps --target $(VENV)/cuda \
		jax==$$version jaxlib==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	touch $@

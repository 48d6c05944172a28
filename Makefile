# Each target makes its own virtual environment, so Python and a C++ compiler are all you need.
PYTHON ?= python3

BUILD_INPUTS := pyproject.toml $(shell find csrc src meson.build -type f -not -name '*.pyc')
CXX_FILES := $(shell find . -name '*.[ch]pp' -not -path './.*' -not -path './build/*')

.PHONY: demo test lint format docs examples package sanitize oldest compare accuracy calibrate clean

# The demo's dependencies are installed while the core compiles.
ifeq ($(filter-out demo,$(MAKECMDGOALS)),)
MAKEFLAGS += --jobs=2
endif
export PIP_DISABLE_PIP_VERSION_CHECK = 1

demo: .venv-demo/installed
	@.venv-demo/bin/poolreg demo

# With a process on each core, BLAS's own threads would only wait for each other.
PYTEST = pytest --numprocesses auto --maxprocesses 4 --dist worksteal
test oldest: export OPENBLAS_NUM_THREADS = 1

test: .venv-test/installed
	.venv-test/bin/$(PYTEST)

lint: .venv-lint/installed
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy
	PYTHONPATH=src .venv-lint/bin/lint-imports --no-cache
	.venv-lint/bin/python .ci/boundaries.py
	.venv-lint/bin/clang-format --dry-run --Werror $(CXX_FILES)

format: .venv-lint/installed
	.venv-lint/bin/ruff check --fix --exit-zero .
	.venv-lint/bin/ruff format .
	.venv-lint/bin/clang-format -i $(CXX_FILES)

docs: .venv-docs/installed
	.venv-docs/bin/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "The manual is at build/docs/index.html"

examples: .venv-test/installed
	examples/run .venv-test

package:
	PYTHON=$(PYTHON) .ci/package

# Some kernels meet their oracles, or are reached at all, only through an estimator.
SANITIZED = tests/kernels \
  tests/planning/test_protocols.py \
  tests/likelihood/prevalence/test_prevalence.py \
  tests/likelihood/prevalence/test_surveillance.py \
  tests/likelihood/multiplex/test_multiplex.py::test_likelihood_matches_enumeration \
  tests/decoding/test_wide_designs.py::test_posteriors_match_the_exact_ones \
  tests/results/test_draws.py::test_the_gradient_is_the_full_passes

# Python itself is not instrumented, so GCC's runtimes are preloaded and its leaks ignored.
sanitize: .venv-sanitize/bin/pip
	CXX=g++ CXXFLAGS="-O1 -g1 -fno-sanitize-recover=all -fsanitize=float-cast-overflow -D_GLIBCXX_ASSERTIONS" \
	  .venv-sanitize/bin/pip install --quiet -Csetup-args=-Dbuildtype=plain \
	  -Csetup-args=-Db_sanitize=address,undefined ".[test]"
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	  ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	  .venv-sanitize/bin/pytest --capture=sys $(SANITIZED)

oldest: .venv-oldest/installed
	.venv-oldest/bin/$(PYTEST)

compare: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.compare $(ONLY)

accuracy: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.accuracy $(ONLY)

calibrate: .venv-test/installed
	.venv-test/bin/python -m benchmarks.calibrate $(ONLY)

clean:
	rm -rf .venv-* .asv build dist

.PRECIOUS: .venv-%/bin/pip
.venv-%/bin/pip:
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --upgrade pip

.venv-build/bin/pip:
	@echo "Making an environment to build in"
	@$(PYTHON) -m venv .venv-build

# One wheel serves every environment. Warnings are errors here, though not for `pip install .`.
build/wheel/built: $(BUILD_INPUTS) | .venv-build/bin/pip
	@echo "Building the C++ core, which takes a minute or two (log: build/wheel/log)"
	@rm -rf build/wheel
	@.venv-build/bin/python .ci/wheel.py
	@touch $@

# This environment borrows its pip, which is quicker than installing one.
DEMO_PIP = .venv-build/bin/pip --python .venv-demo/bin/python install --quiet --no-compile
.venv-demo/dependencies: pyproject.toml | .venv-build/bin/pip
	@echo "Installing NumPy, SciPy, pandas and the other dependencies"
	@$(PYTHON) -m venv --without-pip .venv-demo
	@$(PYTHON) -c 'import tomllib; project = tomllib.load(open("$<", "rb"))["project"]; print(*project["dependencies"], sep="\n")' >.venv-demo/requirements.txt
	@$(DEMO_PIP) --requirement .venv-demo/requirements.txt
	@.venv-demo/bin/python -c 'import formulaic, pandas, scipy.stats'  # writes their bytecode
	@touch $@

.venv-demo/installed: build/wheel/built .venv-demo/dependencies
	@echo "Installing poolreg"
	@$(DEMO_PIP) --no-deps --force-reinstall build/wheel/*.whl
	@touch $@

.venv-test/installed: EXTRAS = [test]
.venv-lint/installed: EXTRAS = [lint,plot,excel]
.venv-docs/installed: EXTRAS = [docs]
.venv-bench/installed: EXTRAS = [bench]
.venv-oldest/installed: EXTRAS = [test]
.venv-oldest/installed: PINS = --constraint .ci/oldest.txt
.venv-%/installed: build/wheel/built | .venv-%/bin/pip
	.venv-$*/bin/pip uninstall --quiet --yes poolreg 2>/dev/null
	.venv-$*/bin/pip install --quiet --no-compile $(PINS) "$$(ls build/wheel/*.whl)$(EXTRAS)"
	touch $@

# Each target makes its own virtual environment, so Python and a C++ compiler are all you need.
PYTHON ?= python3

BUILD_INPUTS := pyproject.toml $(shell find csrc src meson.build -type f -not -name '*.pyc')
CXX_FILES := $(shell find . -name '*.[ch]pp' -not -path './.*' -not -path './build/*')

.PHONY: demo test lint format docs examples package sanitize oldest compare accuracy clean

demo: .venv-demo/installed
	@.venv-demo/bin/poolreg demo

test: .venv-test/installed
	.venv-test/bin/pytest --numprocesses auto --maxprocesses 4

lint: .venv-lint/installed
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy
	PYTHONPATH=src .venv-lint/bin/lint-imports --no-cache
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

# Python itself is not instrumented, so GCC's runtimes are preloaded and its leaks ignored.
sanitize: .venv-sanitize/bin/pip
	CXX=g++ CXXFLAGS="-O1 -g1 -fno-sanitize-recover=all -fsanitize=float-cast-overflow -D_GLIBCXX_ASSERTIONS" \
	  .venv-sanitize/bin/pip install --quiet -Csetup-args=-Dbuildtype=plain \
	  -Csetup-args=-Db_sanitize=address,undefined ".[test]"
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	  ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	  .venv-sanitize/bin/pytest --capture=sys tests/kernels

oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest --numprocesses auto --maxprocesses 4

compare: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.compare $(ONLY)

accuracy: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.accuracy $(ONLY)

clean:
	rm -rf .venv-* .asv build dist

.PRECIOUS: .venv-%/bin/pip
.venv-%/bin/pip:
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --upgrade pip

# One wheel serves every environment. Warnings are errors here, though not for `pip install .`.
build/wheel/built: $(BUILD_INPUTS) | .venv-build/bin/pip
	rm -rf build/wheel
	.venv-build/bin/pip wheel --quiet --no-deps --wheel-dir build/wheel -Csetup-args=-Dwerror=true .
	touch $@

.venv-demo/installed: EXTRAS =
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

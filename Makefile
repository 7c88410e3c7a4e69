PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# cython-lint looks for pycodestyle on the path.
export PATH := $(abspath $(BIN)):$(PATH)
KERNEL_SOURCES := $(shell find cyem/_kernels -name '*.pyx' -o -name '*.pxd' -o -name '*.h')
CHECKED := build/checked/lib
SANITIZERS = $(shell $(PYTHON) -c "exec(open('cyem/_kernels/flags.py').read()); print(*SANITIZERS)")
# Every other folder of tests runs under the sanitizers, so a new one does too.
UNSANITIZED := tests/experiments/ tests/support/
JOBS ?= 2

.PHONY: run test lint smoke install benchmark manual sanitize wheel portability figures clean

run: install
	$(BIN)/snakemake -j8 --config scale=quick

test: install
	$(BIN)/pytest --numprocesses $(JOBS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(filter-out %.h,$(KERNEL_SOURCES))
	$(BIN)/mypy

smoke: install
	$(BIN)/snakemake all huge -j8 --config scale=smoke

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml setup.py cyem/_kernels/flags.py $(KERNEL_SOURCES)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# Installs the peers, which are large.
benchmark: install
	$(BIN)/pip install --quiet --editable '.[peers]'
	$(BIN)/python -m benchmarks

manual: install
	$(BIN)/python docs/write_api.py
	$(BIN)/python docs/draw_getting_started.py
	cd docs/gallery && for example in ../../examples/[a-z]*.py; do MPLBACKEND=Agg python $$example || exit; done

# Needs GCC on Linux. Kernels generated during the tests are sanitized too, but test_cache.py
# picks its own compilers. Numba throws C++ exceptions, so ASan must find libstdc++ at its start.
sanitize: install
	CYEM_CHECKED=1 $(BIN)/python setup.py --quiet build --build-base build/checked --build-lib $(CHECKED)
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so.6)" \
		ASAN_OPTIONS=detect_leaks=0 CC="gcc $(SANITIZERS)" \
		$(BIN)/pytest -o pythonpath="$(CHECKED) ." --capture=sys --numprocesses $(JOBS) \
		$(filter-out $(UNSANITIZED),$(wildcard tests/[a-z]*/)) --ignore tests/codegen/test_cache.py

# The repaired wheel, in dist/, carries its own OpenMP runtime. Needs Linux.
wheel: install
	rm -rf build/wheel
	$(BIN)/python -m build --outdir build/wheel
	$(BIN)/auditwheel repair --wheel-dir dist build/wheel/*.whl

portability: install
	PYTHON=$(abspath $(BIN))/python bash .ci/portability

# Replaces the committed figures with those of a published-size run.
figures: install
	$(BIN)/snakemake all huge -j8
	rm -rf paper_figures/data paper_figures/figures paper_figures/tables
	cp -r results/published/data results/published/figures results/published/tables paper_figures/

clean:
	rm -rf build dist *.egg-info cyem/_kernels/*.so $(VENV)/installed

# Each command makes its own virtual environment, so only Python 3.11+ and a C compiler are needed.
# PYTHON picks the interpreter, and ARGS goes to what the command runs: make test ARGS="-k score"

PYTHON ?= python3

CYTHON := $(wildcard src/*.pyx src/*.pxd gakde/_engine/*.pxd)
# Every environment is an editable install, so they share the compiled modules that lie in the tree.
CORE := pyproject.toml setup.py $(CYTHON) $(wildcard src/kernels/* gakde/_engine/include/*) \
	$(if $(wildcard gakde/_engine/_core.*so),,core-is-missing)

# clang-format checks every C file but these, which are in an older and denser style.
OLDER_C := \
	$(addprefix gakde/_engine/include/,alarm.h calendar.h capped_mass.h density.h encode.h \
		exp_log.h export.h factor.h forest.h leave_out.h model.h normal.h relations.h scorer.h \
		simd.h surprise.h table.h) \
	$(addprefix src/kernels/,bins.h cells.h dispatch.c expect.h gaussian.h kernels.c kernels.h \
		ladder.h matrices.h moments.h scatter.h score.h single.c table_draws.h table_queries.h \
		univariate.h) \
	$(addprefix tools/,check_cells.h check_kernels.c check_table.h)
NEW_C = $(filter-out $(OLDER_C),$(shell find bench examples gakde src tests tools -name '*.[ch]'))

# Pinning OpenBLAS to an older kernel would slow the NumPy baselines, and favour gakde.
BENCH := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE .venv-bench/bin/python

.PHONY: demo test test-sklearn lint bench paper platforms clean core-is-missing
.NOTPARALLEL:

demo: .venv-demo/ready
	.venv-demo/bin/python examples/demo.py

# Two processes share the tests. ARGS="-n 0" runs one.
test: .venv-test/ready
	OPENBLAS_NUM_THREADS=1 .venv-test/bin/python -m pytest -n 2 $(ARGS)

# `make test` has the newest scikit-learn, and this has the oldest that gakde supports.
test-sklearn: .venv-sklearn/ready
	.venv-sklearn/bin/python -m pytest tests/_estimators/test_sklearn.py $(ARGS)

# cython-lint looks for pycodestyle on the path.
lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	PATH="$(CURDIR)/.venv-lint/bin:$$PATH" cython-lint $(CYTHON)
	$(if $(NEW_C),.venv-lint/bin/clang-format --dry-run --Werror $(NEW_C))
	.venv-lint/bin/mypy
	.venv-lint/bin/lint-imports

bench: .venv-bench/ready
	$(BENCH) -m bench $(ARGS)

paper: .venv-bench/ready
	$(BENCH) -m bench.paper $(ARGS)

platforms: .venv-platforms/ready
	.venv-platforms/bin/python tools/check_platforms.py $(ARGS)

clean:
	rm -rf .venv-demo .venv-test .venv-sklearn .venv-lint .venv-bench .venv-platforms
	rm -rf build dist wheelhouse *.egg-info gakde/_engine/*.so .hypothesis .*_cache
	find gakde tests bench examples tools -name __pycache__ -prune -exec rm -rf {} +

.venv-demo/ready: PACKAGES = -e ".[plot]"
.venv-test/ready: PACKAGES = -e ".[test]"
.venv-sklearn/ready: PACKAGES = -e . hypothesis pandas pytest "scikit-learn==1.6.*"
.venv-lint/ready: PACKAGES = -e ".[lint]"
.venv-bench/ready: PACKAGES = -e ".[bench]"
.venv-platforms/ready: PACKAGES = uv

.venv-%/ready: $(CORE)
	test -f $@ || $(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check $(PACKAGES)
	touch $@

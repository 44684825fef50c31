RANKS ?= 2
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# The tests start Python hundreds of times, and each start would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE
# Let Open MPI start as root and with more ranks than cores. Other MPIs ignore these.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

.PHONY: demo test lint test-clients test-builds test-builds-serial test-builds-parallel test-current test-newest test-matrix test-differential test-sanitized test-hosts test-firedrake bench paper

demo: .venv/installed-demo
	mpiexec -n $(RANKS) $(BIN)/podrecycle demo $(ARGS)

test: .venv/installed-test
	$(BIN)/python -m pytest $(ARGS) --ignore tests/clients

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# C programs, DOLFINx, legacy FEniCS and the packages, on Debian's PETSc.
test-clients:
	scripts/apt-install build-essential git pkg-config libpetsc-real-dev libpetsc3.18-dev-examples \
	  python3-dolfinx-real python3-dolfin
	PETSC_BUILD=real scripts/setup .venv-debian demo,test
	.venv-debian/bin/python -m pytest tests/clients -k 'not firedrake'

test-builds: test-builds-serial test-builds-parallel

MARKED = $${PODRECYCLE_MARKED-builds}
test-builds-serial: .venv-complex/installed
	.venv-complex/bin/python -m pytest -m "$(MARKED)" --ignore tests/clients --ignore tests/cli \
	  --ignore tests/test_benchmarks.py --ignore tests/test_ranks.py

test-builds-parallel: .venv-complex/installed .venv-64/installed
	PODRECYCLE_MARKED=$(MARKED) .venv-complex/bin/python -m pytest tests/test_ranks.py -k 2-ranks
	PODRECYCLE_MARKED=$(MARKED) .venv-64/bin/python -m pytest tests/test_ranks.py -k 2-ranks

# What needs current DOLFINx, MPICH or PETSc 3.25. The rest runs on the newest PETSc.
test-current:
	scripts/setup-current .venv-current
	.venv-current/bin/python -m pytest $(ARGS) tests/clients/test_examples.py tests/clients/test_readme.py \
	  tests/test_benchmarks.py -k '(examples or readme or quadratic_beam) and not (firedrake or legacy)'
	.venv-current/bin/python -m pytest tests/clients/test_packaging.py -k 'existing_petsc4py and venv'
	.venv-current/bin/mpiexec -n 2 .venv-current/bin/python -m pytest -q tests/matrix/test_blocks.py

test-newest:
	scripts/setup-current .venv-newest newest
	.venv-newest/bin/python -m pytest $(ARGS) --ignore tests/clients

# Every test on every number of ranks and every build, for a release.
test-matrix: export PODRECYCLE_MARKED :=
test-matrix: lint test test-clients test-builds test-newest test-current
	.venv-current/bin/python -m pytest --ignore tests/clients -k 'not 3-ranks'

# On the newest PETSc: make test-newest, then make test-differential STACK=.venv-newest
STACK ?= .venv
test-differential: .venv/installed-test
	printf '%s\n' gamg multigrid recycled stiff forms fallback coupled mixed | xargs -P $(RANKS) -I LINEUP $(STACK)/bin/python tests/differential.py LINEUP $(ARGS)

# In a copy of the package, so that the usual kernels stay. ASan's own memory would break the budgets.
test-sanitized: .venv/installed-test
	rm -rf build/sanitized && mkdir -p build/sanitized && cp -r petsc_podrecycle tests pyproject.toml build/sanitized
	cd build/sanitized && $(CC) -O1 -g -std=gnu11 -fPIC -shared -Wno-psabi -fsanitize=address,undefined \
	  -fno-sanitize-recover=all petsc_podrecycle/matrix/kernels.c -o petsc_podrecycle/matrix/libkernels.so
	cd build/sanitized && LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) libstdc++.so.6" ASAN_OPTIONS=detect_leaks=0 \
	  $(LAUNCH) $(CURDIR)/$(BIN)/python -m pytest -q $(ARGS) $(addprefix tests/,amg direct matrix preconditioner) \
	  --ignore tests/preconditioner/test_budget.py

# It needs root, for two network namespaces.
test-hosts: .venv/installed-test
	scripts/apt-install iproute2
	$(STACK)/bin/python tests/two_hosts.py

test-firedrake:
	scripts/setup-firedrake .venv-firedrake
	OMPI_CC=gcc PETSC_DIR=$(CURDIR)/.venv-firedrake .venv-firedrake/bin/python -m pytest \
	  tests/clients/test_examples.py tests/clients/test_readme.py -k firedrake

bench: .venv/installed-demo
	for ranks in 1 2; do mpiexec -n $$ranks $(BIN)/python -m benchmarks.wide || exit; done
	for ranks in 1 2; do mpiexec -n $$ranks $(BIN)/python -m benchmarks.peers --same-systems $(ARGS) || exit; done
	for ranks in 1 2; do mpiexec -n $$ranks $(BIN)/python -m benchmarks.large || exit; done
	$(BIN)/python -m benchmarks.summary

paper: .venv/installed-demo
	mpiexec -n $(RANKS) $(BIN)/python -m benchmarks.paper $(ARGS)

.venv/installed-demo: pyproject.toml $(wildcard petsc_podrecycle/matrix/*.[ch])
	scripts/setup .venv demo
	touch $@

.venv/installed-test: pyproject.toml $(wildcard petsc_podrecycle/matrix/*.[ch])
	scripts/setup .venv demo,test
	touch $@ .venv/installed-demo

.venv-complex/installed .venv-64/installed: pyproject.toml $(wildcard petsc_podrecycle/matrix/*.[ch])
	PETSC_BUILD=$(if $(findstring 64,$@),64-real,complex) scripts/setup $(@D) demo,test
	touch $@

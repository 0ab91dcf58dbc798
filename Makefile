PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --only-binary :all:
# With its warnings on, gcc takes several times as long over PETSc.
PETSC_OPTIONS ?= --with-mpi=0 --with-fc=0 --with-cxx=0 --with-cudac=0 --with-x=0 COPTFLAGS=-O2 CFLAGS=-w
SOAK_FOLDER ?= /tmp/soak
CACHE ?= .venv/converged
SUBJECTS ?= 1000
FAULTS ?= 200
SOAK_OPTIONS = $(SOAK_FOLDER) --subjects $(SUBJECTS) --faults $(FAULTS)
SOAK_PATH = PYTHONPATH=$(CURDIR):$(CURDIR)/tests
NEXT_COMMAND = hpcfield optimize fsaverage --coil figure8 --target=-37,-21,58 --space mni \
	--snap crown --roi-radius-mm 10 --direction across-sulcus --out m1.zarr

.PHONY: demo docs test test-slow test-cluster test-lowest soak soak-check petsc lint bench validate

scripts = for each in $(1); do set -- $$each; name=$$1; shift; echo "== $$each"; \
	HPCFIELD_HEAD="$(HEAD)" $(BIN)/python benchmarks/$$name.py "$$@" || exit 1; done

demo: .venv/installed
	$(BIN)/hpcfield demo
	@echo
	@echo "Open that report in a browser; docs/tutorial.md explains it."
	@echo "Next, find the best pose for the left hand area:"
	@echo "  source .venv/bin/activate"
	@echo "  $(NEXT_COMMAND)"

# The variable turns off the theme's notice about its own future, which is not about these pages.
docs: .venv/installed
	$(INSTALL) --editable '.[docs]'
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "The manual is site/index.html. To search in it, run $(BIN)/mkdocs serve."

test: .venv/tools
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-slow: .venv/tools
	$(BIN)/pytest -m slow

test-cluster: .venv/tools
	slurm/three_hosts.sh $(BIN)/python -m pytest -m cluster -p no:cacheprovider tests/test_slurm.py
	$(BIN)/pytest -m cluster --ignore tests/test_slurm.py

test-lowest:
	PYTHON=$(PYTHON) tests/lowest_versions.sh

# The folder keeps the inputs, both runs and a picture of the report. A twin that is there is used.
soak: .venv/tools
	mkdir -p $(SOAK_FOLDER)/heads
	chmod 1777 $(SOAK_FOLDER) $(SOAK_FOLDER)/heads
	$(SOAK_PATH) $(BIN)/python -m soak twin $(SOAK_OPTIONS)
	$(SOAK_PATH) slurm/three_hosts.sh $(BIN)/python -m soak night $(SOAK_OPTIONS)
	$(MAKE) soak-check

soak-check:
	$(SOAK_PATH) $(BIN)/python -m soak finished $(SOAK_OPTIONS)

# Built in this order and without isolation, PETSc is compiled once instead of twice.
petsc: .venv/installed
	$(INSTALL) setuptools wheel cython patchelf
	PATH="$(CURDIR)/$(BIN):$$PATH" PETSC_CONFIGURE_OPTIONS="$(PETSC_OPTIONS)" \
		$(BIN)/python -m pip install --quiet --no-build-isolation petsc
	CFLAGS="-O0 -g0 -w" $(BIN)/python -m pip install --quiet --no-build-isolation petsc4py

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# HEAD=mesh.msh stands in for the large head. Without the reference data, phantoms do.
bench: .venv/tools
	$(INSTALL) --editable '.[bench]'
	$(call scripts,machine release fem basis targeting growth scaling 'fmm facets facets8 sums' \
		bem 'bem speed full' 'bem basis' lu 'lu full' msp 'currents head' cohort 'ordinary cohort recording' \
		'accuracy $(CACHE)' 'mapping atlas networks fit' view)

validate: .venv/tools
	$(call scripts,reference sphere solvers 'bem accuracy' meshing cortex 'currents phantoms sphere' \
		'ordinary reference' 'error_estimate $(CACHE)' 'mesh_size $(CACHE)' papers 'mapping motor')
	$(BIN)/pytest -q -s -m 'not cluster' -k 'against_dense_lu or at_second_order'

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hpcfield needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

# pyigtl needs crcmod, which has no wheel but needs no compiler.
.venv/tools: .venv/installed
	$(INSTALL) --no-binary crcmod --editable '.[dev]'
	touch $@

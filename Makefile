PYTHON ?= python3
BIN := .venv/bin
CORE := .venv/.core
INSTALLED := .venv/.dev
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 3 --dist worksteal -rs
TABLES := table2 table3 table4 table5 table3-plus
BENCHMARKS := overhead scaling replay parallel roughness held_out ablation rules vectors fits sizing labels \
	mixed conditional failures simulations settings explaining honest_explanations real_explanations \
	probabilities batch_errors reporting fronts tunings triples

.PHONY: table3 install test test-slow test-release test-windows other-systems lint check wheel lowest reproduce reproduce-peers pinned benchmarks

table3: $(CORE)
	$(BIN)/asem run configs/table3.yaml

install: $(INSTALLED)

$(CORE): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

$(INSTALLED): $(CORE)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# The tests start many processes, which is slow without bytecode. They also wait much, so three share two cores.
test: lint
	$(BIN)/python -m compileall -q asem_cli
	$(PYTEST) -m "not slow"

test-slow: $(INSTALLED)
	$(PYTEST) -m slow

# What CI runs after the tests.
test-release: $(INSTALLED)
	$(MAKE) --jobs 2 wheel lowest other-systems
	$(MAKE) check

# Needs Wine, the MinGW binutils and micromamba.
test-windows: $(INSTALLED)
	.ci/try-windows $(BIN)/python

other-systems: $(INSTALLED)
	for system in win32 darwin; do $(BIN)/mypy --platform $$system asem_cli || exit; done

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: $(INSTALLED)
	$(BIN)/asem check $(TABLES) peers-quick

wheel: $(INSTALLED)
	.ci/try-wheel $(BIN)/python

lowest: $(INSTALLED)
	.ci/try-lowest $(BIN)/python

reproduce: $(INSTALLED)
	for name in $(TABLES) peers-quick; do $(BIN)/asem run $$name --fresh --out results/$$name || exit; done
	$(MAKE) publish-advice publish-table3-nearby

# Their records are large and no gate reads them, so only the report is kept. A rerun reuses asem-results/.
reproduce-peers: pinned publish-peers publish-cutest-held-out

pinned: $(INSTALLED)
	$(BIN)/pip install --quiet --constraint benchmarks/versions.txt --editable '.[benchmarks]'

publish-%: $(INSTALLED)
	$(BIN)/asem run $*
	cp asem-results/$*/table.md asem-results/$*/*.png results/$*

benchmarks: pinned
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit; done

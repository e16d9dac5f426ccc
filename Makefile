PYTHON ?= python3
BIN := .venv/bin
CORE := .venv/.core
INSTALLED := .venv/.dev
TABLES := table2 table3 table4 table5 table3-plus
BENCHMARKS := overhead scaling replay parallel roughness held_out ablation

.PHONY: table3 install test lint check wheel reproduce reproduce-peers benchmarks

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

test: lint
	$(BIN)/pytest --quiet --numprocesses auto --dist worksteal -rs
	$(MAKE) check wheel

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: $(INSTALLED)
	$(BIN)/asem check $(TABLES) peers-quick

wheel: $(INSTALLED)
	.ci/try-wheel $(BIN)/python

reproduce: $(INSTALLED)
	for name in $(TABLES) advice peers-quick; do \
		$(BIN)/asem run $$name --fresh --out results/$$name || exit; \
	done

# Not --fresh: NOMAD's and TPE's runs take long, and hold until their code changes.
reproduce-peers: $(INSTALLED)
	$(BIN)/asem run peers --out results/peers

benchmarks: $(INSTALLED)
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit; done

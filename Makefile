PYTHON ?= python3
BIN := .venv/bin
BYTECODE := --compile
EVERYTHING := -c constraints.txt -e '.[agents,cluster,logs,minari,pettingzoo,dev]'
# Each test process takes one core, and keeps the memory that it frees, which spares page faults.
# Bytecode is always cached, because the tests start hundreds of processes. The path lets pytest
# itself start with tests/sitecustomize.py.
TEST_ENV := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=33554432 \
	MALLOC_TRIM_THRESHOLD_=1073741824 PYTHONDONTWRITEBYTECODE= PYTHONPATH=tests

.PHONY: leaderboard test mypy pytest docs examples floors official core ladders orderings pretrained speed

leaderboard: .venv/installed
	$(BIN)/hetcast leaderboard

# Compiling every installed module doubles the time of the install, and the tests import few of them.
test: BYTECODE := --no-compile
test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(MAKE) --jobs 2 mypy pytest

mypy: .venv/installed
	$(BIN)/mypy

pytest: .venv/installed
	$(TEST_ENV) $(BIN)/pytest -q -n 2 --dist worksteal

docs: .venv/installed
	$(BIN)/python bench/doc_tables.py
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build/html
	@echo The manual is at docs/_build/html/index.html

examples: .venv/installed
	$(BIN)/pip install -q -c constraints.txt -e '.[examples]'
	for script in examples/*.py; do MINARI_DATASETS_PATH=results/datasets $(BIN)/python $$script || exit; done

floors:
	$(PYTHON) -m venv --clear .venv-floors
	$(PYTHON) tests/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/pip install -q -c .venv-floors/floors.txt '.[agents,cluster,logs,minari,pettingzoo,test]'
	$(TEST_ENV) .venv-floors/bin/pytest -q -n 2 --dist worksteal

official: .venv/installed
	$(BIN)/hetcast leaderboard --official --suite --out results/official/final
	$(BIN)/hetcast leaderboard --official --track learning --out results/official/learning
	$(BIN)/hetcast leaderboard --official --track team --out results/official/team
	$(BIN)/python bench/publish.py results/official docs/official

core: .venv/installed
	$(BIN)/python bench/publish_ladder.py core
	$(BIN)/hetcast leaderboard --ladder core --out results/published/core
	$(BIN)/python bench/publish.py results/published docs/official

ladders: .venv/installed
	for name in size horizon; do $(BIN)/python bench/publish_ladder.py $$name \
		&& $(BIN)/hetcast leaderboard --ladder $$name --out results/published/$$name || exit; done
	$(BIN)/python bench/publish.py results/published docs/official

orderings: .venv/installed
	$(BIN)/python bench/speed/orderings.py results/orderings.csv
	cp results/orderings.csv docs/official/orderings.csv

pretrained: .venv/installed
	$(BIN)/hetcast train random-100 --agent residual-ppo --set networks=widest --steps 2000000 \
		--seed 100 --out runs/pretrained
	cp runs/pretrained/weights.npz agents/hetcast_agents/shared/pretrained.npz

speed: .venv/installed
	$(BIN)/pip install -q -c constraints.txt -e '.[peers]'
	for name in envs meter solver scaling logs tightness caching boards wide; do $(BIN)/python bench/speed/$$name.py || exit; done

# uv installs much faster than pip, but does not read pip's settings. So pip installs torch, whose
# build those settings may choose, and also takes over if uv cannot reach an index.
.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q $(BYTECODE) -c constraints.txt torch uv
	$(BIN)/uv pip install -q --python $(BIN)/python $(BYTECODE) $(EVERYTHING) \
		|| $(BIN)/pip install -q $(BYTECODE) $(EVERYTHING)
	touch $@

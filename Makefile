# Each target does its own set-up, in ./.venv.
PYTHON ?= python3
BIN := .venv/bin

# Many images set it. Each process that a test or benchmark starts would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-versions test-flink test-cluster flink-up flink-down lint bench

demo: .venv/installed
	$(BIN)/probstream generate --kind labels --realtime --duration 12s --keys 2 \
	  | $(BIN)/probstream run - --follow --window 2s --delay 0 --aggregates count,top --top 3 --format table
	@echo
	@echo "Each row is two seconds at one camera: the things expected, and the commonest labels."
	@echo "Next: '$(BIN)/probstream demo' serves a live dashboard, and docs/quickstart.md starts from a file."

test: .venv/installed-test
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

test-slow: .venv/installed-test
	$(BIN)/pytest -n 3 --dist worksteal -m slow $(ARGS)

test-versions:
	PYTHON=$(PYTHON) .ci/versions lowest $(ARGS)
	PYTHON=$(PYTHON) .ci/versions latest $(ARGS)

test-flink: flink-up
	$(BIN)/pytest -m flink $(ARGS); status=$$?; deploy/flink.sh down; exit $$status

test-cluster: .venv/installed-test
	deploy/services.sh up
	$(BIN)/pytest -m cluster $(ARGS)

flink-up: .venv/installed-test
	deploy/flink.sh up

flink-down:
	deploy/flink.sh down

lint: .venv/installed-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/pyright

bench: .venv/installed-test .venv/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dashboard]'
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

# Only the dependencies: two installs of the checkout at once would write the same files.
.venv/versions/%/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(PYTHON) .ci/requirements.py $* >$(@D)/requirements.txt
	$(@D)/bin/pip install --quiet --no-compile --requirement $(@D)/requirements.txt
	touch $@

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python
PIN := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-header --no-annotate
# Three keep two cores busy, since a test spends about a third of its time waiting for other processes.
PROCESSES ?= 3
# `LONG=1` adds the tests for which CI has no time to test-slow and test-real-model.
PYTEST := $(BIN)/pytest --dist loadgroup
# CrewAI pins older mcp, openai and pydantic, so it has an environment to itself, in which `builtin` is tested too.
EXTRAS_adapters := autogen,bedrock,claude-code,codex,deepagents,google,langchain-providers,langgraph,mistral,openai-agents,openclaw
EXTRAS_crewai := bedrock,crewai,google
ALSO_BESIDE_CREWAI := tools/test_mcp_servers.py adapters/test_builtin_loop.py models/test_stops.py models/test_healing.py
NEED_EXTRAS := tests/molecule_runtime/adapters/extras
TEST_TOOLS := hypothesis pytest pytest-django pytest-timeout pytest-xdist
# Or each pytest process would compile the project, and rewrite every test, all over again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: bench run test lint test-fast test-slow test-browser test-real-model install-adapters test-adapters test-adapters-slow chaos requirements

run: .venv/installed
	$(BIN)/molecule up --demo

# Side by side. mypy gives way, so that it does not make the tests' timers late.
test: .venv/installed-dev
	@$(MAKE) --no-print-directory --jobs 2 lint test-fast

test-fast: .venv/installed-dev
	$(PYTEST) --numprocesses $(PROCESSES) -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	nice $(BIN)/mypy
	$(BIN)/lint-imports

# Needs micromamba, and the Debian packages that .ci/run names, on which the commands of docker-compose.yml are tried.
test-slow: .venv/installed-dev .venv-s3/bin/weed
	$(INSTALL) --constraints requirements-dev.txt --editable ".[slow-tests]"
	$(PYTEST) --numprocesses $(PROCESSES) -m "slow $(if $(LONG),,and not long)"

# Needs chromium on PATH.
test-browser: .venv/installed-dev
	$(PYTEST) --numprocesses 2 tests/system/browser

# Needs micromamba. Installs llama.cpp and a small model, 1.5 GB in all.
test-real-model: .venv/installed-dev .venv-real-model/llama.cpp/bin/llama-server .venv-real-model/model.gguf
	$(PYTEST) --numprocesses 2 $(if $(LONG),,-m "not long") tests/system/real_model

install-adapters: .venv-adapters/installed .venv-adapters/node_modules .venv-crewai/installed

test-adapters: install-adapters .venv-s3/bin/weed
	.venv-adapters/bin/pytest --numprocesses 2 --dist loadgroup -m "not slow" $(NEED_EXTRAS) --ignore-glob '*/test_crewai*'
	.venv-crewai/bin/pytest --numprocesses 2 --dist loadgroup $(if $(LONG),,-m "not long") $(NEED_EXTRAS)/test_crewai*.py $(addprefix tests/molecule_runtime/,$(ALSO_BESIDE_CREWAI))

# Not in CI: OpenClaw is started some forty times, and the two SDKs meet every provider and fault.
test-adapters-slow: install-adapters
	.venv-adapters/bin/pytest --numprocesses 2 --dist loadgroup -m slow $(NEED_EXTRAS) --ignore-glob '*/test_crewai*'
	.venv-crewai/bin/pytest $(NEED_EXTRAS)/test_skills.py -k crewai

# Each prints one JSON object. `make bench BENCHMARKS=contest` runs only that one.
BENCHMARKS := contest capacity recovery scale heartbeats schedules sweep memory console workdir isolation environments
bench: .venv/installed .venv-peers/installed
	@for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit; done

.venv-peers/installed: benchmarks/contest/requirements.txt | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(@D)
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(@D) --requirements $<
	@touch $@

# `make chaos SIZE=150 SEED=7`. `FAULTS="key revoked,worker killed"` injects only those, in that order.
SIZE ?= 2000
SEED ?= 1
chaos: .venv/installed-dev
	CHAOS_SIZE=$(SIZE) CHAOS_SEED=$(SEED) CHAOS_FAULTS="$(FAULTS)" $(BIN)/pytest --show-capture=no tests/system/chaos

# Keeps the present pins where pyproject.toml allows; `make requirements UPGRADE=--upgrade` takes the newest.
requirements: | $(BIN)/uv
	$(PIN) $(UPGRADE) --output-file requirements.txt
	$(PIN) $(UPGRADE) --output-file requirements-dev.txt --extra dev,slow-tests --constraints requirements.txt
	$(PIN) $(UPGRADE) --output-file requirements-adapters.txt --extra dev,$(EXTRAS_adapters)
	$(PIN) $(UPGRADE) --output-file requirements-crewai.txt --extra dev,$(EXTRAS_crewai) --no-universal

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.venv/installed: pyproject.toml requirements.txt | $(BIN)/uv
	$(INSTALL) --constraints requirements.txt --editable .
	@touch $@

.venv/installed-dev: pyproject.toml requirements-dev.txt | $(BIN)/uv
	$(INSTALL) --constraints requirements-dev.txt --editable ".[dev]"
	@touch $@

.venv-%/installed: pyproject.toml requirements-%.txt | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(@D)
	$(BIN)/uv pip install --quiet --python $(@D) --constraints requirements-$*.txt --editable ".[$(EXTRAS_$*)]" $(TEST_TOOLS)
	@touch $@

# OpenClaw needs a newer Node than Debian has. Without micromamba, the one on PATH has to do.
.venv-adapters/node_modules: | .venv-adapters/installed
	! command -v micromamba || micromamba create --quiet --yes --prefix "$(CURDIR)/.venv-adapters/node" \
		--override-channels --channel conda-forge "nodejs>=24.16,<25"
	PATH="$(CURDIR)/.venv-adapters/node/bin:$$PATH" npm --engine-strict \
		install --prefix .venv-adapters --ignore-scripts --no-audit --no-fund --loglevel=error openclaw@2026.9.6

.venv-s3/bin/weed:
	@command -v micromamba >/dev/null || { \
		echo "micromamba is not on PATH. It is needed to install SeaweedFS from conda-forge." >&2; exit 1; }
	micromamba create --quiet --yes --prefix "$(CURDIR)/.venv-s3" --override-channels --channel conda-forge "seaweedfs>=4.18,<5"

.venv-real-model/llama.cpp/bin/llama-server:
	@command -v micromamba >/dev/null || { \
		echo "micromamba is not on PATH. It is needed to install llama.cpp from conda-forge." >&2; exit 1; }
	micromamba create --quiet --yes --prefix "$(CURDIR)/.venv-real-model/llama.cpp" \
		--override-channels --channel conda-forge "llama.cpp[version='>=9222,<10000',build=cpu*]"

.venv-real-model/model.gguf: tests/system/real_model/fetch_model.py tests/system/real_model/requirements.txt | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(@D)/converter
	$(BIN)/uv pip install --quiet --python $(@D)/converter --requirements tests/system/real_model/requirements.txt
	$(@D)/converter/bin/python $< $@

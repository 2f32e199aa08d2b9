PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= $(VENV)/lowest
WORKERS ?= auto
TEST_OPTIONS := -q -n $(WORKERS) --maxprocesses 4 --dist worksteal
PYTEST := $(BIN)/python -m pytest $(TEST_OPTIONS)

.PHONY: demo test test-long test-optimised test-lowest test-fragile check-device format lint docs generated bench

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/.installed-test
	$(PYTEST) $(if $(ONLY),-k "$(ONLY)")

# The examples and the differential tests compute for longer than they compile, so they get XLA's optimisation.
OPTIMISED := tests/test_examples.py tests/differential
test-long: $(VENV)/.installed-test
	JAXQ_POINTS=300 $(PYTEST) -m "long or not long" $(addprefix --ignore ,$(OPTIMISED))
	XLA_FLAGS= $(PYTEST) -m "long or not long" $(OPTIMISED)

# What leans hardest on JAX's internals and on XLA: one-kernel loops, sharding, and batches of linear algebra.
FRAGILE := tests/simulation/test_networks.py::test_every_measure_agrees_with_the_exact_model \
	tests/_jax/test_sharding.py::test_a_root_with_gradients tests/test_hangs.py::test_large_batches_finish \
	tests/test_long_running.py::test_programs_are_released_before_the_limit \
	tests/simulation/test_workflows.py::test_traced_parameters_are_checked_and_have_no_derivative
TESTED_PYTHON ?= $(BIN)/python
test-fragile:
	XLA_FLAGS= $(TESTED_PYTHON) -m pytest $(TEST_OPTIONS) -m "long or not long" -rs $(FRAGILE)

# The other tests compile without XLA's optimisation, which may reorder arithmetic. This is the code that users get.
test-optimised: $(VENV)/.installed-test test-fragile
	XLA_FLAGS= $(PYTEST) tests/_jax tests/_numerics tests/test_every_measure.py tests/analysis/test_solve.py \
		$(addprefix tests/queues/test_,gim1.py light_traffic.py many_servers.py waiting_time.py)

# Every dependency at its lower bound. boto3 caps python-dateutil, and must fit beside them.
# The oldest Matplotlib calls names that pyparsing 3.3 warns about, and warnings are errors here.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/requirements.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check \
		-r $(LOWEST)/requirements.txt -e ".[test]" boto3 "pyparsing<3.3"
	$(LOWEST)/bin/python -m pytest $(TEST_OPTIONS) README.md tests/_jax tests/_numerics tests/cli tests/test_every_measure.py \
		tests/planning/logs tests/planning/test_notebook.py tests/queues/test_waiting_time.py \
		$(addprefix tests/analysis/test_,estimate.py minimize.py sensitivity.py sweep.py)

format: $(VENV)/.installed-lint
	$(BIN)/ruff check --quiet --fix --select I,RUF022 .
	$(BIN)/ruff format .

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

generated: $(VENV)/.installed-test
	$(BIN)/python -m tests.generate

check-device: $(VENV)/.installed
	$(BIN)/python -m benchmarks.device

# The peers hold pandas back, so they get an environment of their own.
bench:
	$(MAKE) VENV=.venv-bench .venv-bench/.installed-bench
	for name in speed optimisers first_answers schedules rosters allocation scale logs networks workflows simpy_workflow lines multiclass fit_speed; do .venv-bench/bin/python -m benchmarks.$$name || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@

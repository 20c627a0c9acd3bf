PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(wildcard src/ep_service/kernels/native/*)

.PHONY: install test lint demo bench clean

install: .venv/installed

# An editable install: Python changes take effect at once, and C++ changes at the next `make`.
.venv/installed: pyproject.toml CMakeLists.txt $(NATIVE)
	test -x $(BIN)/uv || { $(PYTHON) -m venv .venv && $(BIN)/pip install --quiet uv; }
	$(BIN)/uv pip install --quiet --python .venv --compile-bytecode --reinstall-package ep-service --editable '.[dev]'
	touch $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/pytest --numprocesses 2 --dist loadfile

demo: install
	$(BIN)/python flows/demo.py

bench: install
	$(BIN)/python benchmarks/run_all.py

clean:
	rm -rf .venv build demo results

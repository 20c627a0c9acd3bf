PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --python .venv --compile-bytecode
NATIVE := $(wildcard src/ep_service/kernels/native/*)

.PHONY: install browser test lint demo up bench clean

install: .venv/installed

# An editable install: Python changes take effect at once, and C++ changes at the next `make`.
.venv/installed: pyproject.toml CMakeLists.txt $(NATIVE)
	test -x $(BIN)/uv || { $(PYTHON) -m venv .venv && $(BIN)/pip install --quiet uv; }
	$(INSTALL) --reinstall-package ep-service --editable .
	touch $@

# The tools of an extra, such as dev or bench.
.venv/with-%: pyproject.toml | .venv/installed
	$(INSTALL) --requirement pyproject.toml --extra $*
	touch $@

lint: install .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The report's page is tested in Chromium. Where it cannot be installed, that test skips and says so.
browser:
	@if ! command -v chromium >/dev/null && command -v apt-get >/dev/null && [ "$$(id -u)" = 0 ]; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive \
		apt-get install -qq --no-install-recommends chromium fonts-liberation >/dev/null; \
	fi

test: lint browser
	$(BIN)/pytest --numprocesses 2 --dist loadfile

demo: install
	$(BIN)/python flows/demo.py

up: install
	$(BIN)/ep-service up $(CAMPAIGN)

bench: install .venv/with-dev .venv/with-bench browser
	$(BIN)/python benchmarks/run_all.py

clean:
	rm -rf .venv build demo results

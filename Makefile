# Needs Linux, Rust 1.95 or later, a C compiler and Python 3.10 or later. The rest is installed here,
# but for Go 1.26 or later, which test, lint and bench need.

PYTHON ?= python3
BIN := $(CURDIR)/.venvs/dev/bin
UV := $(BIN)/uv
FLAME_RS := --locked --manifest-path tests/conformance/flame-rs/Cargo.toml --target-dir target
# It cannot share a crate with 0.6: they need different releases of one dependency.
FLAME_RS_07 := --locked --manifest-path tests/conformance/flame-rs-0.7/Cargo.toml --target-dir target
# Tests and lint reuse what the release build compiles for its dependencies.
CARGO_TEST := cargo test --release --locked --config .cargo/tests.toml
FUZZ_SECONDS ?= 30

.PHONY: run build test test-extended lint bench soak fuzz system-packages go
# One cargo at a time, even under -j.
.NOTPARALLEL:

run: build
	PATH="$(BIN):$$PATH" target/release/pi
	$(BIN)/flmping -p -t 1000000
	$(BIN)/python examples/hello.py

# Builds the Rust code, and installs flamepy and the commands in .venvs/dev.
build: $(UV)
	cargo build --release --locked --workspace
	$(UV) pip install --quiet --compile-bytecode --python $(BIN)/python --reinstall-package flamepy --editable .
	$(BIN)/python -m compileall -q sdk/python

test: go system-packages .venvs/dev/tools .venvs/published/ready .venvs/inferencesh/ready \
		sdk/js/node_modules/.package-lock.json tests/js/node_modules/.package-lock.json
	$(CARGO_TEST) --workspace
	@# Second, since the tests leave an unoptimised executable in target/release.
	$(MAKE) build
	cargo build $(FLAME_RS)
	cargo build $(FLAME_RS_07)
	npm --prefix sdk/js run --silent build
	$(BIN)/pytest --numprocesses=3 --dist=loadfile

# Tests with torch and other libraries that take gigabytes to install.
test-extended: build .venvs/extended/ready
	$(UV) pip install --quiet --compile-bytecode --python .venvs/extended --reinstall-package flamepy --editable .
	.venvs/extended/bin/pytest tests/extended

lint: go system-packages .venvs/dev/tools sdk/js/node_modules/.package-lock.json
	cargo fmt --all --check
	cargo fmt --manifest-path tests/conformance/flame-rs/Cargo.toml --check
	cargo fmt --manifest-path tests/conformance/flame-rs-0.7/Cargo.toml --check
	cargo clippy --release --locked --workspace --all-targets --all-features -- -D warnings
	cargo clippy $(FLAME_RS) -- -D warnings
	cargo clippy $(FLAME_RS_07) -- -D warnings
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy
	npm --prefix sdk/js run --silent build
	npm --prefix sdk/js run --silent lint
	! gofmt -l sdk/go | sed 's/$$/ needs `gofmt -w`/' | grep .
	go -C sdk/go vet ./...
	sdk/go/generate --check

bench: go system-packages build .venvs/dev/tools .venvs/bench/ready .venvs/published/ready
	cargo build --release $(FLAME_RS)
	$(BIN)/python bench/run.py

soak: system-packages build .venvs/dev/tools
	SIMULATION_SEEDS=0..2000 cargo test --release --locked --workspace --test simulation
	CHAOS_FAULTS=200 $(BIN)/pytest --timeout=1800 tests/faults/test_chaos.py

fuzz:
	RUSTC_WORKSPACE_WRAPPER=$(CURDIR)/fuzz/instrument cargo build --locked --workspace --features libfuzzer --bin fuzz
	for target in frames keys resources archives; do \
		mkdir -p target/fuzz/$$target && \
		FUZZ_TARGET=$$target target/debug/fuzz target/fuzz/$$target -artifact_prefix=target/fuzz/$$target- \
			-max_total_time=$(FUZZ_SECONDS) -verbosity=0 -print_funcs=0 -print_final_stats=1 || exit; \
	done

system-packages:
	@scripts/system-packages

# Distributions ship too old a Go, so it is not among the system packages.
go:
	@go -C sdk/go build ./... || { echo "This needs sdk/go to build, with Go 1.26 or later on PATH: see https://go.dev/doc/install" >&2; exit 1; }

$(UV):
	$(PYTHON) -m venv .venvs/dev
	$(BIN)/pip install --quiet uv

.venvs/dev/tools: requirements-dev.txt pyproject.toml | $(UV)
	$(UV) pip install --quiet --compile-bytecode --python $(BIN)/python -r requirements-dev.txt -r pyproject.toml
	touch $@

# Published clients, peers and heavy libraries each get an environment of their own.
.venvs/published/ready: tests/conformance/requirements.txt
.venvs/inferencesh/ready: tests/lease/requirements.txt
.venvs/bench/ready: bench/requirements.txt
.venvs/extended/ready: tests/extended/requirements.txt
.venvs/published/ready .venvs/inferencesh/ready .venvs/bench/ready .venvs/extended/ready: | $(UV)
	$(UV) venv --quiet --clear --python $(BIN)/python $(@D)
	$(UV) pip install --quiet --compile-bytecode --python $(@D) -r $<
	touch $@

%/node_modules/.package-lock.json: %/package-lock.json
	npm --prefix $* ci --silent

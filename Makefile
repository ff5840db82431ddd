# `make test` and `make bench` install what they need: m4 for GMP, and a Python environment.

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
# The Python module is tested from Python.
CRATES := --locked --workspace --exclude rope-grad-py
DEVELOP := VIRTUAL_ENV=$(abspath $(VENV)) $(BIN)/maturin develop --locked

# Programs written against these commits must keep working.
RELEASES := $(notdir $(patsubst %/,%,$(dir $(wildcard python/tests/releases/*/published.json))))
LIBRARIES := expoly lowrank rope-grad rope-grad-candle rope-kernels seth-reduction toeplitz-fft
SEMVER := target/tools/bin/cargo-semver-checks

.PHONY: test test-rust test-python test-binaries light lint compat bench criterion m4

test: test-rust test-python

test-binaries: m4
	cargo test $(CRATES) --no-run

test-rust: test-binaries
	cargo test $(CRATES)

# The command and the module are tested with overflow checks on.
test-python: test-binaries $(VENV)/installed
	$(DEVELOP)
	$(BIN)/pytest

# Attention alone must build, and stay light.
light:
	cargo clippy --locked -p rope-grad --no-default-features --lib -- -D warnings
	crates=$$(cargo tree --locked -p rope-grad --no-default-features --edges normal,build --prefix none \
		| cut -d ' ' -f 1,2 | sort -u | wc -l); echo "$$crates crates"; test $$crates -le 45

lint: light m4 $(VENV)/installed
	cargo fmt --all --check
	PYO3_PYTHON=$(BIN)/python cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	RUSTDOCFLAGS='-D warnings' cargo doc $(CRATES) --no-deps --all-features
	$(BIN)/ruff check
	$(BIN)/ruff format --check python benches
	$(BIN)/mypy

compat: m4 $(SEMVER) $(VENV)/installed
	for release in $(RELEASES); do \
		$(SEMVER) semver-checks --baseline-rev $$release --release-type minor --all-features \
			$(addprefix --package ,$(LIBRARIES)) || exit; \
	done
	$(DEVELOP)
	$(BIN)/pytest python/tests/test_releases.py

$(SEMVER):
	cargo install --locked --root target/tools cargo-semver-checks

bench: $(VENV)/installed
	$(DEVELOP) --release
	cargo build --locked --release -p rope-grad-benches
	$(BIN)/python benches/python/race.py
	$(BIN)/python benches/python/window.py
	$(BIN)/python benches/python/gates.py
	$(BIN)/python benches/python/drop_in.py
	$(BIN)/python benches/python/decoding.py
	$(BIN)/python python/examples/speed.py --output target/training
	RAYON_NUM_THREADS=2 cargo run --locked --release -p rope-grad-candle --example race
	$(BIN)/torchrun --master-addr 127.0.0.1 --nproc-per-node 2 benches/python/sharded.py
	target/release/ratios
	$(BIN)/python benches/python/pretrained.py

criterion:
	cargo bench --locked -p rope-grad-benches

$(VENV)/installed: requirements-dev.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --requirement $<
	touch $@

m4:
	@if command -v m4 >/dev/null; then :; \
	elif command -v apt-get >/dev/null; then $(SUDO) apt-get update -qq && $(SUDO) apt-get install -y -qq m4; \
	elif command -v dnf >/dev/null; then $(SUDO) dnf install -y m4; \
	elif command -v brew >/dev/null; then brew install m4; \
	else echo 'Please install m4, which GMP needs in order to build.' >&2; exit 1; fi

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

.PHONY: test test-rust test-python test-binaries test-arm light lint compat bench criterion m4

test: test-rust test-python

test-binaries: m4
	cargo test $(CRATES) --no-run

test-rust: test-binaries
	cargo test $(CRATES)

# The command and the module are tested with overflow checks on.
test-python: test-binaries $(VENV)/installed
	$(DEVELOP)
	$(BIN)/pytest

# The NEON kernels, under emulation. docs/architecture.md says what to install.
ARM := aarch64-unknown-linux-gnu
test-arm: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER ?= aarch64-linux-gnu-gcc
test-arm: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER ?= qemu-aarch64 -L /usr/aarch64-linux-gnu
# Emulation is slow, so properties get few cases, and the longest sequences are left out.
ARM_CASES ?= 4
ARM_SKIP ?= at_most_a_fifth cross_many_panels planned_by_the_pairs anchors_serve million_tokens
test-arm:
	PROPTEST_CASES=$$((8 * $(ARM_CASES))) cargo test --locked --target $(ARM) -p rope-kernels --lib
	PROPTEST_CASES=$(ARM_CASES) cargo test --locked --target $(ARM) -p rope-grad --no-default-features \
		--test attention -- $(addprefix --skip ,$(ARM_SKIP))

# Beside the tests, lints wait for the core that Rust's leave while Python's still run.
light lint: | $(if $(filter test,$(MAKECMDGOALS)),test-rust)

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

# Each script rewrites its tables in the manual.
bench: $(VENV)/installed
	$(DEVELOP) --release
	cargo build --locked --release -p rope-grad-benches
	cargo build --locked --release -p rope-grad-candle --example race
	for name in race sweep window gates drop_in decoding pretrained native shares; do \
		$(BIN)/python benches/python/$$name.py || exit; \
	done
	$(BIN)/torchrun --master-addr 127.0.0.1 --nproc-per-node 2 benches/python/sharded.py
	$(BIN)/python python/examples/speed.py --output docs/figures
	$(BIN)/python benches/python/training.py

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

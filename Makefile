# Each target installs what it needs: m4 for GMP, a Python environment, or Coq.

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
APT := $(SUDO) apt-get -o DPkg::Lock::Timeout=300
MAKEFLAGS += --jobs=2
# Cargo may use all cores all the same.
unexport MAKEFLAGS MFLAGS
# One build serves the tests of both languages. The Python module links to no interpreter.
CRATES := --locked --workspace
export PYO3_NO_PYTHON := 1
export PYO3_BUILD_EXTENSION_MODULE := 1
TARGET := $(or $(CARGO_TARGET_DIR),target)
MODULE := $(TARGET)/debug/lib_native.$(if $(filter Darwin,$(shell uname)),dylib,so)
DEVELOP := env -u PYO3_NO_PYTHON VIRTUAL_ENV=$(abspath $(VENV)) $(BIN)/maturin develop --locked

# Programs written against these commits must keep working.
RELEASES := $(notdir $(patsubst %/,%,$(dir $(wildcard python/tests/releases/*/published.json))))
LIBRARIES := expoly lowrank rope-grad rope-grad-candle rope-kernels seth-reduction toeplitz-fft
# The release that the benchmarks race against.
PEER := $(TARGET)/releases/1742d06
SEMVER := target/tools/bin/cargo-semver-checks

.PHONY: proofs coq unoptimised test test-full test-rust test-python test-oldest test-arm build light lint compat bench criterion packages m4 sollya

test: test-python test-rust

# The same tests with more cases for each property, and the experiments on text and on recall.
test-full: export ROPE_GRAD_TEST_SIZE ?= 8
test-full: export PROOFS_SCALE ?= $(ROPE_GRAD_TEST_SIZE)
test-full: test

# The command and the module are tested with overflow checks on.
build: m4
	cargo build $(CRATES) --lib --bins --tests --examples
	install $(MODULE) python/rope_grad/_native.abi3.so

test-rust: build
	cargo test $(CRATES)

test-python: build $(VENV)/installed
	$(BIN)/pytest

# The oldest PyTorch that the package admits, in an environment of its own. It needs Python 3.12 or older.
OLDEST := $(TARGET)/oldest
OLDEST_TESTS := operator contracts decoding gates patterns threads
test-oldest: build
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --quiet 'torch==2.5.*' numpy pytest safetensors setuptools
	PYTHONPATH=$(abspath python) $(OLDEST)/bin/pytest $(OLDEST_TESTS:%=python/tests/test_%.py)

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
WITH_TESTS := $(filter test,$(MAKECMDGOALS))
light lint: | $(if $(WITH_TESTS),test-rust)

# Attention alone must build, and stay light.
light:
	cargo clippy --locked -p rope-grad --no-default-features --lib -- -D warnings
	crates=$$(cargo tree --locked -p rope-grad --no-default-features --edges normal,build --prefix none \
		| cut -d ' ' -f 1,2 | sort -u | wc -l); echo "$$crates crates"; test $$crates -le 45

lint: light m4 $(VENV)/installed
	cargo fmt --all --check
	cargo clippy $(CRATES) --all-targets --all-features -- -D warnings
	RUSTDOCFLAGS='-D warnings' cargo doc $(CRATES) --exclude rope-grad-py --no-deps --all-features
	$(BIN)/ruff check
	$(BIN)/ruff format --check python benches
	$(BIN)/mypy

# The proofs need the command, for its certificates. Alone, they build it without optimising, which is quicker.
proofs: coq $(if $(WITH_TESTS),build,unoptimised)
	make --no-print-directory --jobs=2 -C proofs-check/coq OUT=$(abspath $(TARGET))/proofs \
		COMMAND=$(abspath $(TARGET))/$(if $(WITH_TESTS),debug,unoptimised)/rope-grad REWRITE=$(REWRITE)

unoptimised:
	cargo build --locked --profile unoptimised -p rope-grad-cli

# Two runs of apt-get cannot update at once.
coq: | $(if $(WITH_TESTS),m4)
	@if [ -d "$$(coqc -where 2>/dev/null)/user-contrib/Interval" ]; then :; \
	elif command -v apt-get >/dev/null; then \
		$(APT) update -qq && $(APT) install -y -qq --no-install-recommends coq libcoq-interval libcoq-flocq libcoq-coquelicot >/dev/null; \
	else echo 'Please install Coq 8.16, with Interval, Flocq and Coquelicot.' >&2; exit 1; fi

# Without one folder for all, each crate of each release would compile its dependencies anew.
compat: build $(SEMVER) $(VENV)/installed
	for release in $(RELEASES); do \
		CARGO_BUILD_BUILD_DIR=$(abspath $(TARGET))/semver-build $(SEMVER) semver-checks --baseline-rev $$release --release-type minor --all-features \
			$(addprefix --package ,$(LIBRARIES)) || exit; \
	done
	$(BIN)/pytest python/tests/test_releases.py

$(SEMVER):
	cargo install --locked --root target/tools cargo-semver-checks

# Each script rewrites its tables in the manual.
bench: $(VENV)/installed $(PEER) sollya
	$(DEVELOP) --release
	cargo build --locked --release -p rope-grad-benches
	cargo build --locked --release -p rope-grad-candle --example race
	$(BIN)/python benches/python/race.py --beside $(PEER)
	for name in halves outliers sweep fixed_costs window gates drop_in decoding layer_decoding pretrained native lags adoption shares; do \
		$(BIN)/python benches/python/$$name.py || exit; \
	done
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benches/python/small_crates.py
	$(BIN)/torchrun --master-addr 127.0.0.1 --nproc-per-node 2 benches/python/sharded.py
	$(BIN)/python python/examples/speed.py --output docs/figures
	$(BIN)/python python/examples/lag_pattern.py --output docs/figures
	$(BIN)/python benches/python/training.py

$(PEER): | $(VENV)/installed
	mkdir -p $@-source
	git archive $(notdir $@) | tar --extract --directory $@-source
	env -u PYO3_NO_PYTHON PATH="$(BIN):$$PATH" $(BIN)/pip install --quiet --no-deps --no-build-isolation --target $@ $(abspath $@-source)

sollya:
	@command -v sollya >/dev/null || { $(APT) update -qq && $(APT) install -y -qq --no-install-recommends sollya >/dev/null; }

# Each published crate's examples, from its package alone.
packages:
	.ci/packages $(abspath $(TARGET))

criterion:
	cargo bench --locked -p rope-grad-benches

$(VENV)/installed: requirements-dev.txt Makefile
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --requirement $<
	echo '$(abspath python)' > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/rope_grad.pth"
	touch $@

m4:
	@if command -v m4 >/dev/null; then :; \
	elif command -v apt-get >/dev/null; then $(APT) update -qq && $(APT) install -y -qq m4; \
	elif command -v dnf >/dev/null; then $(SUDO) dnf install -y m4; \
	elif command -v brew >/dev/null; then brew install m4; \
	else echo 'Please install m4, which GMP needs in order to build.' >&2; exit 1; fi

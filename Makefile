# Each target installs the system packages that it needs, with sudo unless run as root.

TARGET := $(or $(CARGO_TARGET_DIR),target)
MIRROR := $(abspath $(TARGET))/mirror.so
export MAAR_TOOLS := $(abspath $(TARGET))/tools
export PATH := $(MAAR_TOOLS)/bin:$(PATH)
# Network namespaces need root, so the tests run as root. Cargo itself does not.
RUN_TESTS := scripts/run-tests $(TARGET)/nextest
RUN_IGNORED := $(RUN_TESTS) --profile long --run-ignored only

.PHONY: demo build nextest build-tests test test-nic guest-image test-rfc9411 test-http2 lint bench mirror microbench instructions build-instructions budgets scaling accuracy lossless bench-tls bench-analyze growth soak fuzz deb test-install test-dpdk

demo: build
	$(TARGET)/release/maar demo

build:
	@scripts/install-packages build
	cargo build --locked --release

nextest:
	@scripts/install-packages build
	@cargo nextest show-config version >/dev/null 2>&1 || \
		cargo install --locked --debug --root $(MAAR_TOOLS) cargo-nextest@0.9.143

build-tests: nextest
	@scripts/install-packages test
	scripts/unpack-promtool $(MAAR_TOOLS)
	@# Or root would make them.
	@mkdir -p $(TARGET)/nextest/default $(TARGET)/nextest/long
	RUSTC_WRAPPER=$(CURDIR)/scripts/compile-test cargo nextest list --locked --workspace --tests --list-type binaries-only --message-format json >$(TARGET)/nextest/binaries.json
	cargo metadata --locked --format-version 1 --no-deps >$(TARGET)/nextest/cargo.json

# ARGS goes to nextest, and may be part of some tests' names, as in: make test ARGS=recovery::
test: build-tests
	scripts/as-root scripts/with-few-drivers $(RUN_TESTS) $(ARGS)
	$(if $(ARGS),,cargo test --locked --workspace --exclude maar-fuzz --doc)

# Real PCI drivers, in a QEMU guest.
test-nic: build-tests guest-image
	MAAR_GUEST=$(abspath $(TARGET))/guest $(RUN_IGNORED) nic::

guest-image:
	@scripts/install-packages test-nic
	scripts/guest-image $(TARGET)/guest

# The benchmark against limits that are set in Linux. Run it on an idle machine.
test-rfc9411: build-tests
	$(RUN_IGNORED) rfc9411

# httpwg's suite for RFC 9113. It needs io_uring, and takes minutes to build.
test-http2: build-tests
	cargo install --locked --debug --root $(MAAR_TOOLS) httpwg-cli@0.2.5
	$(RUN_IGNORED) httpwg

# Nothing is linked, so any file will do in place of compiling libFuzzer's C++.
NO_LIBFUZZER := CUSTOM_LIBFUZZER_PATH=$(CURDIR)/fuzz/Cargo.toml
lint:
	@scripts/install-packages lint
	cargo fmt --all --check
	$(NO_LIBFUZZER) cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	cargo clippy --locked -p maar-engine -- -D warnings
	$(NO_LIBFUZZER) RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps --lib --all-features
	shellcheck .ci/run scripts/* benches/mirror/build

# ARGS goes to the harness, as in: make bench ARGS="keep-alive --repetitions 3"
bench: build mirror
	@scripts/install-packages bench
	cargo build --locked --release -p maar-benches --bin side-by-side
	scripts/as-root $(TARGET)/release/side-by-side --maar $(TARGET)/release/maar --mirror $(MIRROR) $(ARGS)

mirror:
	@scripts/install-packages build
	benches/mirror/build $(MIRROR)

# ARGS goes to criterion, as in: make microbench ARGS=in-order
microbench:
	@scripts/install-packages bench
	cargo bench --locked -p maar-benches --features criterion --bench ack --bench parts -- $(ARGS)

# ARGS may name some cases, as in: make instructions ARGS=keep-alive
instructions: build-instructions
	@scripts/install-packages instructions
	scripts/with-few-drivers $(TARGET)/release/instructions $(MIRROR) $(ARGS)

build-instructions: mirror
	cargo build --locked --release -p maar-benches --no-default-features --bin instructions --config benches/uncounted.toml

# Fails if a count is more than 3% above benches/budgets.txt.
budgets:
	$(MAKE) instructions ARGS=--budgets

scaling:
	@scripts/install-packages build
	cargo run --locked --release -p maar-benches --bin scaling

# Latencies against a known delay and another client. Run it on an idle machine.
accuracy: build
	@scripts/install-packages bench
	cargo build --locked --release -p maar-benches
	scripts/as-root $(TARGET)/release/accuracy $(TARGET)/release/maar

# No timeout against Linux at any round-trip time. Run it on an idle machine.
lossless: build
	@scripts/install-packages bench
	cargo build --locked --release -p maar-benches
	scripts/as-root $(TARGET)/release/lossless $(TARGET)/release/maar

# Each role on one core, beside rustls and the cipher alone. ARGS may be handshakes, requests or bodies.
bench-tls:
	@scripts/install-packages build
	cargo run --locked --release -p maar-benches --bin tls $(ARGS)

# maar analyze beside tshark. It writes a capture of 1 GB to the temporary folder.
bench-analyze: build
	@scripts/install-packages bench
	cargo run --locked --release -p maar-benches --bin analysis $(TARGET)/release/maar

# What ten times the input costs.
growth: build
	@scripts/install-packages bench
	cargo run --locked --release -p maar-benches --bin growth $(TARGET)/release/maar

# Ten minutes over an impaired link.
soak: build
	cargo run --locked --release -p maar-benches --bin soak $(abspath $(TARGET))/release/maar $(ARGS)

# Ten minutes for each target; -j runs several at once. Sanitizers would need a nightly compiler.
FUZZ_SECONDS := 600
FUZZ := CARGO_PROFILE_RELEASE_LTO=off cargo fuzz
FUZZ_FLAGS := --sanitizer none --features libfuzzer --debug-assertions
fuzz: $(patsubst fuzz/fuzz_targets/%.rs,fuzz-%,$(wildcard fuzz/fuzz_targets/*.rs))

fuzz-%: fuzzers
	$(FUZZ) run $(FUZZ_FLAGS) $* -- -max_total_time=$(FUZZ_SECONDS) -timeout=20 -print_final_stats=1

.PHONY: fuzzers
fuzzers:
	@scripts/install-packages build
	$(FUZZ) --version || cargo install --locked --root $(MAAR_TOOLS) cargo-fuzz
	$(FUZZ) build $(FUZZ_FLAGS)

deb: build
	@scripts/install-packages deb
	scripts/build-deb $(TARGET)

test-install: build
	@scripts/install-packages test-install
	scripts/test-install $(TARGET)

# Newer releases of DPDK, aarch64 and the Containerfile, in chroots. ARGS may be trixie, testing, arm64 or container.
test-dpdk: nextest
	@scripts/install-packages test-dpdk
	scripts/test-dpdk $(TARGET) $(ARGS)

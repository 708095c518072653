# Each target installs the system packages that it needs, with sudo unless run as root.

TARGET := $(or $(CARGO_TARGET_DIR),target)
MIRROR := $(abspath $(TARGET))/mirror.so
# Network namespaces need root, so the test binaries run as root. Cargo itself does not.
AS_ROOT := --config 'target."cfg(unix)".runner="$(CURDIR)/scripts/as-root"'

.PHONY: demo build test test-nic test-rfc9411 test-http2 lint bench mirror microbench instructions build-instructions budgets scaling accuracy lossless bench-tls bench-analyze growth soak fuzz deb test-install test-dpdk

demo: build
	$(TARGET)/release/maar demo

build:
	@scripts/install-packages build
	cargo build --locked --release

test:
	@scripts/install-packages test
	scripts/unpack-promtool $(TARGET)/tools
	MAAR_TOOLS=$(abspath $(TARGET))/tools cargo test --locked --workspace --no-fail-fast $(AS_ROOT)

# Real PCI drivers, in a QEMU guest.
test-nic:
	@scripts/install-packages test-nic
	scripts/guest-image $(TARGET)/guest
	MAAR_GUEST=$(abspath $(TARGET))/guest cargo test --locked --workspace --test wire $(AS_ROOT) -- --ignored nic::

# The benchmark against limits that are set in Linux. Run it on an idle machine.
test-rfc9411:
	@scripts/install-packages test
	cargo test --locked --workspace --test wire $(AS_ROOT) -- --ignored --nocapture rfc9411

# httpwg's suite for RFC 9113. It needs io_uring, and takes minutes to build.
test-http2:
	@scripts/install-packages test
	cargo install --locked --debug --root $(TARGET)/tools httpwg-cli@0.2.5
	MAAR_TOOLS=$(abspath $(TARGET))/tools cargo test --locked --workspace --test wire $(AS_ROOT) -- --ignored httpwg

lint:
	@scripts/install-packages lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	cargo clippy --locked -p maar-engine -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps --lib --all-features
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
	$(TARGET)/release/instructions $(MIRROR) $(ARGS)

build-instructions: mirror
	cargo build --locked --release -p maar-benches --no-default-features --bin instructions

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
FUZZ := CARGO_PROFILE_RELEASE_LTO=off PATH="$$PATH:$(abspath $(TARGET))/tools/bin" cargo fuzz
FUZZ_FLAGS := --sanitizer none --features libfuzzer --debug-assertions
fuzz: $(patsubst fuzz/fuzz_targets/%.rs,fuzz-%,$(wildcard fuzz/fuzz_targets/*.rs))

fuzz-%: fuzzers
	$(FUZZ) run $(FUZZ_FLAGS) $* -- -max_total_time=$(FUZZ_SECONDS) -timeout=20 -print_final_stats=1

.PHONY: fuzzers
fuzzers:
	@scripts/install-packages build
	$(FUZZ) --version || cargo install --locked --root $(TARGET)/tools cargo-fuzz
	$(FUZZ) build $(FUZZ_FLAGS)

deb: build
	@scripts/install-packages deb
	scripts/build-deb $(TARGET)

test-install: build
	@scripts/install-packages test-install
	scripts/test-install $(TARGET)

# Newer releases of DPDK, aarch64 and the Containerfile, in chroots. ARGS may be trixie, testing, arm64 or container.
test-dpdk:
	@scripts/install-packages test-dpdk
	scripts/test-dpdk $(TARGET) $(ARGS)

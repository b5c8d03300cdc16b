# Each target uses $PG_BIN if set, else the system's PostgreSQL, else a pinned copy under target/.
# ARGS goes to the program: make demo ARGS="--sites 2,1 --wan-rtt 80ms", make bench ARGS=latency.

TARGET := $(or $(CARGO_TARGET_DIR),target)

# Tests of programs around the database, and long runs, which one PostgreSQL version covers.
OUTER_TESTS := bank chaos drivers django hybrid
TESTS := $(sort $(basename $(notdir $(wildcard */tests/*.rs))) \
	$(notdir $(patsubst %/main.rs,%,$(wildcard */tests/*/main.rs))))

# Builds all programs with the flags $(2) into the folder $(1), and sees that there is a PostgreSQL.
define prepare
	cargo build --locked --workspace $(2)
	@$(TARGET)/$(1)/find-postgres >/dev/null $(if $(PG_BIN),,2>&1 || scripts/fetch-postgres >/dev/null)
endef

.PHONY: demo test test-core chaos bench lint postgres debug release

## Runs three nodes on this machine until Ctrl-C. Their data stays in target/demo.
demo: release
	exec $(TARGET)/release/pgchorus dev --dir $(TARGET)/demo $(ARGS)

## Runs every test, on real servers.
test: debug
	tests/drivers/install
	cargo test --locked --workspace --no-fail-fast $(ARGS)

## Runs the tests that depend on the version of PostgreSQL.
test-core: debug
	tests/drivers/install
	cargo test --locked --workspace --no-fail-fast --lib \
		$(addprefix --test ,$(filter-out $(OUTER_TESTS),$(TESTS))) $(ARGS)

## Injects at least 200 faults in 30 minutes: make chaos ARGS="--protocol seq --duration 1h --seed 7".
chaos: release
	$(TARGET)/release/chaos --evidence $(TARGET)/chaos $(ARGS)

## Measures latency, throughput and memory.
bench: release
	$(TARGET)/release/bench $(ARGS)

## Checks the format and lints of every language.
lint:
	cargo fmt --all --check
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --manifest-path fuzz/Cargo.toml --target-dir $(TARGET) --bins -- -D warnings
	tests/drivers/lint
	cc -Wall -Wextra -Werror -fsyntax-only tests/src/bin/chaos/disk.c
	target/drivers/venv/bin/shellcheck .ci/run scripts/fetch-postgres local-postgres/src/sweep.sh

## Fetches the pinned PostgreSQL 18, and prints the folder of its programs.
postgres:
	@scripts/fetch-postgres

debug:
	$(call prepare,debug)

release:
	$(call prepare,release,--release)

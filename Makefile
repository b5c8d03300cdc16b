# Each target uses $PG_BIN if set, else the system's PostgreSQL, else a pinned copy under target/.
# ARGS goes to the program: make demo ARGS="--sites 2,1 --wan-rtt 80ms", make bench ARGS=latency.

TARGET := $(or $(CARGO_TARGET_DIR),target)

# How many suites run side by side. Tests spend much of their time waiting.
JOBS := 2
CARGO_TEST := cargo test --locked --workspace --no-fail-fast

# The suites of the crates $(1).
suites = $(sort $(basename $(notdir $(wildcard $(1:%=%/tests/*.rs)))) \
	$(notdir $(patsubst %/main.rs,%,$(wildcard $(1:%=%/tests/*/main.rs)))))
# The longest suite starts first.
SUITES := chaos $(filter-out chaos,$(call suites,*)) units docs
# Long runs, and tests of what happens between nodes or around the database, need only one version
# of PostgreSQL.
CORE_SUITES := units $(filter-out bank chaos commands drivers freshness harness hybrid invalidation, \
	$(call suites,local-postgres sql-triggers tests))
NOT_CORE := under_hybrid under_invalidation promotion:: cluster:: a_cache_node_below_another

# Sees that there is a PostgreSQL, with the programs in the folder $(1).
find_postgres = $(TARGET)/$(1)/find-postgres >/dev/null \
	$(if $(PG_BIN),,2>&1 || scripts/fetch-postgres >/dev/null)
run_suites = $(MAKE) --no-print-directory --keep-going --jobs=$(JOBS) --output-sync $(1:%=suite-%)

.PHONY: deb demo test test-core test-compose chaos bench lint postgres test-programs release

## Runs three nodes on this machine until Ctrl-C. Their data stays in target/demo.
demo: release
	exec $(TARGET)/release/pgchorus dev --dir $(TARGET)/demo $(ARGS)

## Runs every test, on real servers, or only some: make test SUITES="rows wire".
test: test-programs
	@$(call run_suites,$(SUITES))

## Runs the tests that depend on the version of PostgreSQL.
test-core: test-programs
	@$(call run_suites,$(CORE_SUITES)) ARGS='-- $(NOT_CORE:%=--skip %)'

## Runs docker-compose.yml through a dead leader and a cut between its sites.
test-compose:
	tests/compose/run

## Injects at least 200 faults in 30 minutes: make chaos ARGS="--protocol seq --duration 1h --seed 7".
chaos: release
	$(TARGET)/release/chaos --evidence $(TARGET)/chaos $(ARGS)

## Measures latency, throughput and memory. Tables and charts go to target/measurements.
bench: release
	$(TARGET)/release/bench $(ARGS)

## Builds a Debian package with a systemd unit, and prints its path.
deb: release
	@packaging/build-deb $(TARGET)/release/pgchorus $(TARGET)

## Checks the format and lints of every language.
lint:
	cargo fmt --all --check
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --manifest-path fuzz/Cargo.toml --target-dir $(TARGET) --bins -- -D warnings
	tests/drivers/lint
	cc -Wall -Wextra -Werror -fsyntax-only tests/src/bin/chaos/disk.c
	target/drivers/venv/bin/shellcheck .ci/run scripts/fetch-postgres local-postgres/src/sweep.sh \
		tests/src/bin/bench/install-peers packaging/build-deb packaging/postinst \
		packaging/service tests/compose/run tests/compose/stand-ins tests/tests/formats/record

## Fetches the pinned PostgreSQL 18, and prints the folder of its programs.
postgres:
	@scripts/fetch-postgres

# This builds pgchorus too. `cargo build` would choose other features, and compile much twice.
test-programs:
	$(CARGO_TEST) --no-run
	@$(call find_postgres,debug)
	tests/drivers/install

suite-units:
	$(CARGO_TEST) --lib --bins $(ARGS)

suite-docs:
	$(CARGO_TEST) --doc $(ARGS)

suite-%:
	$(CARGO_TEST) --test $* $(ARGS)

release:
	cargo build --locked --workspace --release
	@$(call find_postgres,release)

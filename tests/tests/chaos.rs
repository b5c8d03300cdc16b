//! A short run of the fault suite under each protocol, with every kind of fault at least once.

use std::process::Command;

fn run(protocol: &str, clients: &[&str]) {
    let mut chaos = Command::new(env!("CARGO_BIN_EXE_chaos"));
    chaos.args(["--protocol", protocol, "--duration", "40s", "--faults", "18"]).args(clients);
    let output = chaos.args(["--evidence", env!("CARGO_TARGET_TMPDIR")]).output().expect("it runs");
    let [faults, report] = [&output.stderr, &output.stdout].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "\n{faults}\n{report}");
}

#[test]
fn hybrid_keeps_its_guarantees_under_faults() {
    run("hybrid", &["--strong"]);
}

#[test]
fn invalidation_keeps_its_guarantees_under_faults() {
    run("invalidation", &[]);
}

#[test]
fn seq_keeps_its_guarantees_under_faults() {
    run("seq", &["--strong", "--isolation", "serializable"]);
}

//! Generates conversations that repeat a few reads in every form, so that a cache has hits.

use pgchorus_tests::wire::*;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::{Script, Step};

const PLAIN: [&str; 3] =
    ["SELECT * FROM item ORDER BY id", "SELECT label FROM item WHERE id = 1", "SELECT 1 / 0"];
const WITH_PARAMETER: [&str; 2] =
    ["SELECT label FROM item WHERE id = $1", "SELECT count(*) FROM journal WHERE n = $1"];
const OTHERS: [&str; 10] = [
    "UPDATE item SET label = label || '+' WHERE id = 1",
    "INSERT INTO journal VALUES (2)",
    "DELETE FROM item WHERE id = 2",
    "BEGIN",
    "COMMIT",
    "COMMIT",
    "DEALLOCATE ALL",
    "SET DateStyle = German",
    "NOTIFY news",
    "LISTEN news",
];

pub fn generate_reads(seed: u64) -> Script {
    let (mut rng, mut steps) = (StdRng::seed_from_u64(seed), Vec::new());
    for _ in 0..60 {
        let mut pick = |from: &[&'static str]| *from.choose(&mut rng).expect("there is a choice");
        let (name, key) = (pick(&["", "", "s1"]), pick(&["1", "2"]));
        let (plain, sql, other) = (pick(&PLAIN), pick(&WITH_PARAMETER), pick(&OTHERS));
        let (bound, all) = (bind("", name, &[key]), execute("", 0));
        let mut messages = match rng.random_range(0..20) {
            0..4 => vec![query(plain)],
            4..8 => vec![parse("", sql), bind("", "", &[key]), describe_portal(""), all],
            8..12 => vec![bound, all],
            12 => vec![describe_statement(name), bind_for("", name, &[key], true), all, flush()],
            13 => vec![parse(name, sql), describe_statement(name)],
            14 => vec![parse(name, sql), bound, all],
            15 => vec![bound, execute("", 1)],
            16 => vec![close_statement(name)],
            17 => vec![describe_statement(name)],
            _ => vec![query(other)],
        };
        messages.extend((messages[0][0] != b'Q').then(sync));
        steps.push(Step::Send(messages));
        steps.extend(rng.random_ratio(9, 10).then_some(Step::Wait));
    }
    Script { version: PROTOCOL_3_0, settings: Vec::new(), steps }
}

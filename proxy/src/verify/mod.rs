//! Compares the nodes' databases at one position of the log, while writes go on.
//!
//! Every node is told a number, and then a *mark* with that number is committed. A node's commit queue
//! stops at the mark for as long as a snapshot takes. Rows are compared by the sums of their digests
//! over ranges of their keys' hashes, and only ranges that differ are looked into.

mod answer;
mod compare;
mod marks;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::answer::answer;
pub use self::compare::{Difference, Verdict, compare};
pub use self::marks::{Marks, commit_mark};

/// The keys whose hashes start with one of some prefixes.
#[derive(Clone, Serialize, Deserialize)]
struct Ranges {
    bits: u32,
    /// In order.
    prefixes: Vec<u64>,
}

impl Ranges {
    fn all() -> Self {
        Self { bits: 0, prefixes: vec![0] }
    }

    fn contains(&self, hash: u64) -> bool {
        self.prefixes.binary_search(&prefix(hash, self.bits)).is_ok()
    }
}

fn prefix(hash: u64, bits: u32) -> u64 {
    hash.checked_shr(u64::BITS.saturating_sub(bits)).unwrap_or(0)
}

/// Each is answered by [`Finding`]s.
#[derive(Clone, Serialize, Deserialize)]
enum Question {
    /// Sums up the rows by prefixes of so many bits, or with `None` by key.
    Sum { table: Vec<u8>, within: Ranges, bits: Option<u32> },
    /// Whether the answers so far hold.
    End,
}

#[derive(Serialize, Deserialize)]
enum Finding {
    /// So many more rows were read.
    Progress(u64),
    /// By key, or by prefix in eight bytes.
    Sums(BTreeMap<Vec<u8>, Sum>),
}

/// It does not depend on the order of the rows.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Sum {
    rows: u64,
    digests: u128,
}

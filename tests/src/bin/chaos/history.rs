//! What clients asked for and were told.

use clap::ValueEnum;
use serde::Serialize;

/// The most steps in a transaction.
pub const MAX_STEPS: u64 = 10;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Isolation {
    /// Snapshot isolation, which allows write skew
    RepeatableRead,
    Serializable,
}

/// A list's item, which names the transaction and the step that appended it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Item(pub u64);

impl Item {
    pub fn new(txn: u64, step: usize) -> Self {
        Self(txn * MAX_STEPS + step as u64)
    }

    pub fn txn(self) -> u64 {
        self.0 / MAX_STEPS
    }

    pub fn step(self) -> usize {
        (self.0 % MAX_STEPS) as usize
    }
}

/// A list as somebody saw it.
#[derive(Clone, Debug, Serialize)]
pub struct View {
    pub key: usize,
    pub length: usize,
    /// Its last items.
    pub tail: Vec<Item>,
}

impl View {
    /// The index of the first item in `tail`.
    pub fn start(&self) -> usize {
        self.length.saturating_sub(self.tail.len())
    }
}

#[derive(Clone, Debug, Serialize)]
pub enum Step {
    Read(View),
    /// With the list as the append left it.
    Append(View),
    Deposit {
        account: usize,
        amount: i64,
    },
    /// The sum of all balances.
    Audit(i64),
    /// The receipts that it deleted.
    Sweep(Vec<u64>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Outcome {
    Committed,
    /// It never asked to commit, or was told that it had not.
    Aborted,
    Unknown,
}

/// A transaction. One that writes anything appends to a list, and leaves a receipt.
#[derive(Clone, Debug, Serialize)]
pub struct Txn {
    pub id: u64,
    pub node: usize,
    /// The last transaction that committed on the same connection.
    pub follows: Option<u64>,
    /// It was promised every commit that was acknowledged before its start.
    pub is_fresh: bool,
    /// Its start and end, in milliseconds of the run.
    pub span: (u64, u64),
    /// Those that succeeded.
    pub steps: Vec<Step>,
    pub outcome: Outcome,
    /// The SQLSTATE and message that ended it.
    pub error: Option<(String, String)>,
}

impl Txn {
    pub fn appends(&self) -> impl Iterator<Item = (Item, &View)> {
        self.steps.iter().enumerate().filter_map(|(index, step)| match step {
            Step::Append(view) => Some((Item::new(self.id, index), view)),
            _ => None,
        })
    }

    pub fn writes(&self) -> bool {
        self.appends().next().is_some()
    }
}

/// The database after the run.
#[derive(Debug, Serialize)]
pub struct Ending {
    /// By key.
    pub lists: Vec<View>,
    /// By account. Each starts at 0.
    pub balances: Vec<i64>,
    pub receipts: Vec<u64>,
}

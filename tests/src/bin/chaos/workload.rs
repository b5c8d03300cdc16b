//! Clients that append to lists and move money, and record all that they see.

use std::str::FromStr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pgchorus_tests::Db;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::time::sleep;
use tokio_postgres::error::Severity;
use tokio_postgres::{Client, Error, NoTls, SimpleQueryMessage};

use crate::history::{Ending, Isolation, Item, Outcome, Step, Txn, View};

const LISTS: usize = 16;
const ACCOUNTS: usize = 16;
/// The items that a list keeps: more than one transaction appends.
const TAIL: usize = 8;
/// A client's longest pause between transactions, in milliseconds.
const PAUSE: u64 = 400;
const RECONNECT_PAUSE: Duration = Duration::from_millis(200);
/// A crash resets the counters that autovacuum goes by, so clients vacuum their own tables.
const VACUUM: &str = "VACUUM (TRUNCATE false) lists, accounts, receipts, ballast";
const VIEW: &str = "concat_ws(' ', key, length, array_to_string(tail, ' '))";

/// An ERROR with one of these codes promises that the transaction did not commit.
const REFUSALS: [&str; 4] = ["40001", "40P01", "57P03", "58030"];
/// What else a fault may cause: lost contact, a shutdown or crash, and a server's full disk.
const MISHAPS: [&str; 5] = ["08006", "08007", "57P01", "57P02", "53100"];

#[derive(Clone, Copy)]
enum Action {
    Read(usize),
    Append(usize),
    Deposit(usize, i64),
    Audit,
    Sweep,
    Ballast,
    Receipt,
}

pub struct Workload {
    pub started: Instant,
    pub history: Mutex<Vec<Txn>>,
    /// By node, the latest transaction with an acknowledged write.
    latest_writes: Vec<AtomicU64>,
    next_id: AtomicU64,
    is_over: AtomicBool,
}

/// How a client talks, and what it may expect.
#[derive(Clone, Copy)]
pub struct Habits {
    pub isolation: Isolation,
    pub is_extended: bool,
    pub is_fresh: bool,
}

struct Connection {
    client: Client,
    habits: Habits,
    last_commit: Option<u64>,
}

pub fn schema() -> String {
    format!(
        "{}
         INSERT INTO lists SELECT generate_series(0, {LISTS} - 1);
         INSERT INTO accounts SELECT generate_series(0, {ACCOUNTS} - 1);",
        include_str!("schema.sql")
    )
}

pub async fn ending(db: &Db) -> Ending {
    let lists = db.rows(&format!("SELECT {VIEW} FROM lists ORDER BY key")).await;
    Ending {
        lists: lists.iter().map(|row| parse_view(row)).collect(),
        balances: numbers(db.rows("SELECT balance FROM accounts ORDER BY id").await),
        receipts: numbers(db.rows("SELECT txn FROM receipts").await),
    }
}

/// Whether it ended with an error that no fault explains.
pub fn is_surprise(txn: &Txn) -> bool {
    let is_known = |code: &str| REFUSALS.contains(&code) || MISHAPS.contains(&code);
    txn.error.as_ref().is_some_and(|(code, _)| !is_known(code))
}

impl Workload {
    pub fn new(nodes: usize) -> Self {
        Self {
            started: Instant::now(),
            history: Mutex::default(),
            latest_writes: (0..nodes).map(|_| AtomicU64::new(0)).collect(),
            next_id: AtomicU64::new(1),
            is_over: AtomicBool::new(false),
        }
    }

    /// A mark for [`Workload::has_written_since`].
    pub fn mark(&self) -> u64 {
        self.next_id.load(Relaxed)
    }

    /// Whether a write that began after the mark has committed through the node.
    pub fn has_written_since(&self, node: usize, mark: u64) -> bool {
        self.latest_writes[node].load(Relaxed) >= mark
    }

    /// Clients return once their transactions have ended.
    pub fn stop(&self) {
        self.is_over.store(true, Relaxed);
    }

    /// A client never times out, so a request that is never answered fails the run at its end.
    pub async fn run_client(&self, node: usize, dsn: &str, habits: Habits, seed: u64) {
        let mut random = StdRng::seed_from_u64(seed);
        while !self.is_over.load(Relaxed) {
            sleep(RECONNECT_PAUSE).await;
            let Ok((client, driver)) = tokio_postgres::connect(dsn, NoTls).await else { continue };
            tokio::spawn(driver);
            let mut connection = Connection { client, habits, last_commit: None };
            while !self.is_over.load(Relaxed) && !connection.client.is_closed() {
                self.transact(node, &mut connection, &plan(&mut random)).await;
                if random.random_ratio(1, 60) {
                    let _ = connection.client.batch_execute(VACUUM).await;
                }
                sleep(Duration::from_millis(random.random_range(0..PAUSE))).await;
            }
        }
    }

    async fn transact(&self, node: usize, connection: &mut Connection, plan: &[Action]) {
        let now = || self.started.elapsed().as_millis() as u64;
        let (id, start, mut steps) = (self.next_id.fetch_add(1, Relaxed), now(), Vec::new());
        let (outcome, error) = match connection.perform(id, plan, &mut steps).await {
            Err(error) => {
                let _ = connection.client.batch_execute("ROLLBACK").await;
                (Outcome::Aborted, Some(error))
            }
            Ok(()) => match connection.client.batch_execute("COMMIT").await {
                Ok(()) => (Outcome::Committed, None),
                Err(error) if is_refusal(&error) => (Outcome::Aborted, Some(error)),
                Err(error) => (Outcome::Unknown, Some(error)),
            },
        };
        let error = error.as_ref().and_then(Error::as_db_error);
        let error = error.map(|it| (it.code().code().to_owned(), it.message().to_owned()));
        let (follows, is_fresh) = (connection.last_commit, connection.habits.is_fresh);
        let txn = Txn { id, node, follows, is_fresh, span: (start, now()), steps, outcome, error };
        if outcome == Outcome::Committed {
            connection.last_commit = Some(id);
            if txn.writes() {
                self.latest_writes[node].fetch_max(id, Relaxed);
            }
        }
        self.history.lock().expect("no client panicked").push(txn);
    }
}

fn is_refusal(error: &Error) -> bool {
    error.as_db_error().is_some_and(|error| {
        error.parsed_severity() == Some(Severity::Error) && REFUSALS.contains(&error.code().code())
    })
}

/// Rows are written in one order, because a deadlock would only waste a second.
fn plan(random: &mut StdRng) -> Vec<Action> {
    let mut keys: Vec<_> = (0..4).map(|_| random.random_range(0..LISTS)).collect();
    keys.sort_unstable();
    let mut actions = match random.random_range(0..200) {
        0..50 => return keys.into_iter().map(Action::Read).chain([Action::Audit]).collect(),
        50..100 => {
            let (first, amount) = (random.random_range(1..ACCOUNTS), random.random_range(-99..100));
            let debit = Action::Deposit(random.random_range(0..first), -amount);
            vec![Action::Append(keys[1]), debit, Action::Deposit(first, amount)]
        }
        100..104 => vec![Action::Append(keys[1]), Action::Sweep],
        104 => vec![Action::Append(keys[1]), Action::Ballast],
        _ => {
            let sure = random.random_range(0..keys.len());
            let choose = |(index, key)| {
                let appends = index == sure || random.random_ratio(1, 4);
                if appends { Action::Append(key) } else { Action::Read(key) }
            };
            keys.into_iter().enumerate().map(choose).collect()
        }
    };
    actions.push(Action::Receipt);
    actions
}

impl Connection {
    async fn perform(&self, id: u64, plan: &[Action], steps: &mut Vec<Step>) -> Result<(), Error> {
        let begin = match self.habits.isolation {
            Isolation::RepeatableRead => "BEGIN ISOLATION LEVEL REPEATABLE READ",
            Isolation::Serializable => "BEGIN ISOLATION LEVEL SERIALIZABLE",
        };
        self.client.batch_execute(begin).await?;
        for &action in plan {
            let rows = self.rows(&sql(action, Item::new(id, steps.len()))).await?;
            steps.push(match action {
                Action::Read(_) => Step::Read(parse_view(&rows[0])),
                Action::Append(_) => Step::Append(parse_view(&rows[0])),
                Action::Deposit(account, amount) => Step::Deposit { account, amount },
                Action::Audit => Step::Audit(numbers::<i64>(rows).iter().sum()),
                Action::Sweep => Step::Sweep(numbers(rows)),
                Action::Ballast | Action::Receipt => continue,
            });
        }
        Ok(())
    }

    /// The first column, which is text.
    async fn rows(&self, sql: &str) -> Result<Vec<String>, Error> {
        if self.habits.is_extended {
            let rows = self.client.query_typed(sql, &[]).await?;
            return Ok(rows.iter().map(|row| row.get(0)).collect());
        }
        let messages = self.client.simple_query(sql).await?;
        let values = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        });
        Ok(values.collect())
    }
}

fn sql(action: Action, item: Item) -> String {
    let (id, item) = (item.txn(), item.0);
    match action {
        Action::Read(key) => format!("SELECT {VIEW} FROM lists WHERE key = {key}"),
        Action::Append(key) => format!(
            "UPDATE lists SET length = length + 1,
                              tail = tail[cardinality(tail) + 2 - {TAIL}:] || {item}::bigint
             WHERE key = {key} RETURNING {VIEW}"
        ),
        Action::Deposit(account, amount) => {
            format!("UPDATE accounts SET balance = balance + {amount} WHERE id = {account}")
        }
        Action::Audit => "SELECT balance::text FROM accounts".to_owned(),
        Action::Sweep => "DELETE FROM receipts RETURNING txn::text".to_owned(),
        Action::Ballast => format!("UPDATE ballast SET filler = rpad('{id}', 1100000, '.')"),
        Action::Receipt => format!("INSERT INTO receipts VALUES ({id})"),
    }
}

fn numbers<T: FromStr>(texts: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<T> {
    texts.into_iter().map(|text| text.as_ref().parse().ok().expect("a number")).collect()
}

fn parse_view(row: &str) -> View {
    let fields: Vec<u64> = numbers(row.split_whitespace());
    let tail = fields[2..].iter().copied().map(Item).collect();
    View { key: fields[0] as usize, length: fields[1] as usize, tail }
}

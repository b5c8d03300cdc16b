//! Runs `pgchorus` and PostgreSQL's own programs to their end.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::LazyLock;
use std::time::Duration;

use local_postgres::Server;
use tokio::io::AsyncReadExt;
use tokio::process::Command;

/// Only there to turn a hang into a failure; pgbench runs and restores take their time.
const RUN_TIMEOUT: Duration = Duration::from_secs(300);

/// The folder of the PostgreSQL under test.
pub fn pg_bin() -> &'static Path {
    static BIN: LazyLock<PathBuf> =
        LazyLock::new(|| local_postgres::find_bin(None).unwrap_or_else(|error| panic!("{error}")));
    &BIN
}

/// Its major version, such as 18.
pub fn pg_major() -> u32 {
    local_postgres::major_version(pg_bin()).expect("PostgreSQL tells its version")
}

/// A running PostgreSQL with nothing of ours in it, and an empty database `app`.
pub async fn plain_server() -> Server {
    blocking(Server::scratch).await
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> local_postgres::Result<T> + Send + 'static,
) -> T {
    let outcome = tokio::task::spawn_blocking(work).await.expect("the work does not panic");
    outcome.unwrap_or_else(|error| panic!("{error}"))
}

/// The program under test, to add arguments to.
pub fn pgchorus() -> Command {
    let program = env::var_os("PGCHORUS").map(PathBuf::from).or_else(|| {
        let this = env::current_exe().ok()?;
        this.ancestors().skip(1).take(2).map(|dir| dir.join("pgchorus")).find(|path| path.is_file())
    });
    let mut command = Command::new(program.expect("pgchorus is built: run `cargo build` first"));
    command.env("PG_BIN", pg_bin()).env_remove("PGCHORUS_CONFIG");
    command
}

/// One of PostgreSQL's programs, such as `pg_dump`, to add arguments to.
pub fn pg_tool(name: &str) -> Command {
    let mut command = Command::new(pg_bin().join(name));
    command.env("LC_ALL", "C").env("PGCLIENTENCODING", "UTF8");
    command
}

/// Runs psql, which must succeed and stops at the first error. Returns its unaligned rows.
pub async fn psql(dsn: &str, args: &[&str]) -> String {
    let flags = ["-XAtq", "-v", "ON_ERROR_STOP=1", "-d", dsn];
    finish(pg_tool("psql").args(flags).args(args)).await.success()
}

/// Runs pgbench, which must succeed. Returns its report.
pub async fn pgbench(dsn: &str, args: &[&str]) -> String {
    finish(pg_tool("pgbench").args(args).arg(dsn)).await.success()
}

/// Copies a folder, with owners and modes, to a path that does not exist yet.
pub async fn copy_folder(from: &Path, to: &Path) {
    finish(Command::new("cp").args(["-RPp", "--"]).args([from, to])).await.success();
}

/// How a program ended.
#[derive(Debug)]
pub struct Finished {
    /// None if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// The output of a program that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "\n{}\n{}", self.stdout, self.stderr);
        self.stdout
    }

    /// The message of a program that must have ended with this status.
    #[track_caller]
    pub fn failure(self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "\n{}\n{}", self.stdout, self.stderr);
        self.stderr
    }
}

/// Runs a program to its end, with no input.
pub async fn finish(command: &mut Command) -> Finished {
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let mut out = child.stdout.take().expect("it is piped");
    let mut err = child.stderr.take().expect("it is piped");
    let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
    let run = async {
        tokio::try_join!(child.wait(), out.read_to_end(&mut stdout), err.read_to_end(&mut stderr))
    };
    let ended = tokio::time::timeout(RUN_TIMEOUT, run).await;
    let [stdout, stderr] = [stdout, stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    match ended {
        Ok(Ok((status, ..))) => Finished { code: status.code(), stdout, stderr },
        failure => panic!("{:?}: {failure:?}\n{stdout}\n{stderr}", command.as_std()),
    }
}

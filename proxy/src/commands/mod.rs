//! The command line.

mod dev;
mod failure;
mod init;
mod join;
mod members;
mod promote;
mod run;
mod setup;
mod signals;
mod template;

use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use crate::config::{Config, Role};
use failure::{Failure, OrFail};

/// How long exit waits for work on other threads, such as a name lookup or a flush.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// Makes stock PostgreSQL servers one database, writable at every site.
#[derive(Parser)]
#[command(name = "pgchorus", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster on this machine, private PostgreSQL servers included
    Dev(dev::Options),
    /// Write the configuration files and peer certificates of a real cluster
    Init(init::Options),
    /// Write the configuration file and peer certificate of one more node
    Enroll(init::enroll::Options),
    /// Check a database, then install or upgrade the triggers
    Setup {
        #[command(flatten)]
        file: ConfigFile,
        /// Check and report, but change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Remove all that setup installed
    Teardown(ConfigFile),
    /// Run one node in the foreground
    Run {
        #[command(flatten)]
        file: ConfigFile,
        /// The least severe messages to log: error, warn, info, debug or trace
        #[arg(long, value_name = "LEVEL", env = "PGCHORUS_LOG", default_value = "info")]
        log_level: tracing::Level,
    },
    /// Make this node a member, with a copy of another node's database
    Join {
        #[command(flatten)]
        file: ConfigFile,
        /// Discard all that this node's database holds
        #[arg(long)]
        replace: bool,
    },
    /// Take a node out of the cluster for good
    Remove {
        #[command(flatten)]
        file: ConfigFile,
        /// The node to take out; the configuration may be any member's
        name: String,
    },
    /// Make this node the sequencer, in the place of one that is gone for good
    Promote {
        #[command(flatten)]
        file: ConfigFile,
        /// Go on without other nodes that cannot be reached, and lose the commits that only they have
        #[arg(long)]
        force: bool,
    },
}

#[derive(Args)]
struct ConfigFile {
    /// The node's configuration file
    #[arg(long, short, value_name = "FILE", env = "PGCHORUS_CONFIG")]
    config: PathBuf,
}

/// Runs the command that the arguments name.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let outcome =
        tokio::runtime::Runtime::new().or_fail("cannot start threads").and_then(|runtime| {
            let outcome = runtime.block_on(execute(command));
            runtime.shutdown_timeout(EXIT_TIMEOUT);
            outcome
        });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            let _ = writeln!(std::io::stderr(), "pgchorus: {failure}");
            failure.exit_code()
        }
    }
}

async fn execute(command: Command) -> Result<(), Failure> {
    match command {
        Command::Dev(options) => dev::run(options).await,
        Command::Init(options) => init::run(&options),
        Command::Enroll(options) => init::enroll::run(&options),
        Command::Setup { file, dry_run } => {
            setup::install(&Config::load(&file.config)?, dry_run).await.map(say)
        }
        Command::Teardown(file) => setup::remove(&Config::load(&file.config)?).await.map(say),
        Command::Run { file, log_level } => run::run(Role::load(&file.config)?, log_level).await,
        Command::Join { file, replace } => join::run(&Config::load(&file.config)?, replace).await,
        Command::Remove { file, name } => {
            members::remove(&Config::load(&file.config)?, &name).await
        }
        Command::Promote { file, force } => promote::run(&Config::load(&file.config)?, force).await,
    }
}

/// Prints a line. Unlike `println!`, it does not panic when nobody is reading any more.
fn say(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{}", text.to_string().trim_end());
}

/// A path as one word of a shell command.
fn shell_word(path: &std::path::Path) -> String {
    let text = path.to_string_lossy();
    if text.chars().all(|c| c.is_alphanumeric() || "/._-+".contains(c)) {
        return text.into_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

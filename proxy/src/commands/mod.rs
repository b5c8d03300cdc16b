//! The command line.

mod dev;
mod failure;
mod init;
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

use crate::config::Config;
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
        Command::Setup { file, dry_run } => {
            setup::install(&Config::load(&file.config)?, dry_run).await.map(say)
        }
        Command::Teardown(file) => setup::remove(&Config::load(&file.config)?).await.map(say),
        Command::Run { file, log_level } => run::run(Config::load(&file.config)?, log_level).await,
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

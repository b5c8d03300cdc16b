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
mod status;
mod template;
mod verify;

use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::config::Config;
use failure::{Failure, OrFail};

/// How long exit waits for work on other threads, such as a name lookup or a flush.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

const EXAMPLES: &str = "\
Examples:
  Try a cluster with a far site on this machine
    pgchorus dev --sites 2,1 --wan-rtt 80ms
  Put an existing database behind its first node
    pgchorus init --node n1=db1.example.com --dsn 'host=127.0.0.1 user=postgres dbname=app'
    pgchorus setup -c pgchorus-cluster/n1/pgchorus.toml
    pgchorus run -c pgchorus-cluster/n1/pgchorus.toml
  See how the nodes are, and whether they hold the same
    pgchorus status -c pgchorus.toml
    pgchorus verify -c pgchorus.toml";

/// Makes stock PostgreSQL servers one database, writable at every site.
#[derive(Parser)]
#[command(name = "pgchorus", version, after_help = EXAMPLES)]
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
    /// Run one node in the foreground; SIGHUP reloads its limits and certificates
    Run {
        #[command(flatten)]
        file: ConfigFile,
        /// The least severe messages to log: error, warn, info, debug or trace
        #[arg(long, value_name = "LEVEL", env = "PGCHORUS_LOG", default_value = "info")]
        log_level: tracing::Level,
        /// How messages are written
        #[arg(long, value_name = "FORMAT", env = "PGCHORUS_LOG_FORMAT", default_value = "text")]
        #[arg(ignore_case = true)]
        log_format: run::LogFormat,
    },
    /// Show every node's role, state, position and lag, and where conflicts are
    Status {
        #[command(flatten)]
        file: ConfigFile,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Compare the schema and rows of all nodes while writes go on; exit with 1 if they differ
    Verify {
        #[command(flatten)]
        file: ConfigFile,
        #[command(flatten)]
        options: verify::Options,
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
    /// Print a shell's script for completing these commands
    Completions { shell: clap_complete::Shell },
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
        Command::Run { file, log_level, log_format } => {
            run::run(file.config, log_level, log_format).await
        }
        Command::Status { file, json } => status::run(&Config::load(&file.config)?, json).await,
        Command::Verify { file, options } => {
            verify::run(&Config::load(&file.config)?, &options).await
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "pgchorus", &mut script);
            say(String::from_utf8_lossy(&script));
            Ok(())
        }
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

//! Creates, starts and stops one server.

use std::ffi::OsString;
use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::error::{Doing, Error, Result, run};
use crate::{DATABASE, SUPERUSER, Scratch, account, cache, find_bin, free_port, programs};

/// Long enough for crash recovery or a last checkpoint on a busy machine.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// A data folder's own path may be too long for a socket.
const SOCKET_DIR: &str = "/tmp";
/// Rewritten whenever the port changes, so that plain `pg_ctl start` works too.
const ADDRESS_FILE: &str = "address.conf";
const LOG_LINES_SHOWN: usize = 15;

/// A data folder and the server that may be running in it. Only a scratch server stops on drop.
#[derive(Debug)]
pub struct Server {
    bin: PathBuf,
    data_dir: PathBuf,
    port: u16,
    scratch: Option<Scratch>,
    environment: Vec<(OsString, OsString)>,
}

impl Server {
    /// Makes a new data folder, which must not exist yet. The server is not started.
    pub fn create(bin: &Path, data_dir: &Path, port: u16) -> Result<Self> {
        let server = Self::at(bin, data_dir, port)?;
        // Copying takes a fraction of the time of `initdb`.
        let template = cache::entry("initdb", &server.bin, |folder| initdb(&server.bin, folder))?;
        let draft = server.data_dir.with_extension("draft");
        let _ = fs::remove_dir_all(&draft);
        cache::copy_tree(&template.join("data"), &draft)?;
        fs::rename(&draft, data_dir).doing("create", data_dir)?;
        server.write_address()?;
        Ok(server)
    }

    /// Takes up a data folder made by [`Server::create`], whether or not its server is running.
    pub fn open(bin: &Path, data_dir: &Path, port: u16) -> Result<Self> {
        let server = Self::at(bin, data_dir, port)?;
        let file = data_dir.join("PG_VERSION");
        let made_by = fs::read_to_string(&file).doing("read", &file)?.trim().to_owned();
        let major = programs::major_version(bin)?;
        if made_by != major.to_string() {
            return Err(Error::Programs(format!(
                "{} was made by PostgreSQL {made_by}, but {} holds version {major}; name the \
                 programs of version {made_by} with --pg-bin",
                data_dir.display(),
                bin.display()
            )));
        }
        server.write_address()?;
        Ok(server)
    }

    /// A running server for a test, on a free port. It does not flush to disk, and is gone on drop.
    pub fn scratch() -> Result<Self> {
        let scratch = Scratch::new()?;
        let mut server =
            Self::create(&find_bin(None)?, &scratch.path().join("data"), free_port()?)?;
        server.scratch = Some(scratch);
        server.configure("fsync = off")?;
        server.start()?;
        Ok(server)
    }

    fn at(bin: &Path, data_dir: &Path, port: u16) -> Result<Self> {
        let data_dir = std::path::absolute(data_dir).doing("find", data_dir)?;
        let bin = programs::within_reach(bin)?;
        Ok(Self { bin, data_dir, port, scratch: None, environment: Vec::new() })
    }

    /// Gives the server these environment variables at each later start.
    pub fn set_environment(&mut self, variables: Vec<(OsString, OsString)>) {
        self.environment = variables;
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// The superuser's connection string.
    pub fn dsn(&self, dbname: &str) -> String {
        format!("host=127.0.0.1 port={} user={SUPERUSER} dbname={dbname}", self.port)
    }

    /// The folder of this server's programs, such as `psql` and `pg_dump`.
    pub fn bin(&self) -> &Path {
        &self.bin
    }

    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// The folder of the server's Unix socket.
    pub fn socket_dir(&self) -> &Path {
        Path::new(SOCKET_DIR)
    }

    pub fn log_file(&self) -> PathBuf {
        self.data_dir.join("server.log")
    }

    /// Adds lines to `postgresql.conf`, for the next start or reload.
    pub fn configure(&self, lines: &str) -> Result<()> {
        let path = self.data_dir.join("postgresql.conf");
        writeln!(append(&path)?, "{lines}").doing("write", &path)
    }

    /// Writes a file into the data folder that only the server may read, such as a TLS key.
    pub fn write_file(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        use std::os::unix::fs::PermissionsExt;
        let path = self.data_dir.join(name);
        fs::write(&path, contents).doing("write", &path)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).doing("protect", &path)?;
        account::give(&path)?;
        Ok(path)
    }

    fn write_address(&self) -> Result<()> {
        let settings = format!(
            "listen_addresses = '127.0.0.1'\nport = {}\nunix_socket_directories = '{SOCKET_DIR}'\n",
            self.port
        );
        self.write_file(ADDRESS_FILE, settings).map(drop)
    }

    /// Starts the server unless it is running, and waits until it accepts connections.
    pub fn start(&self) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        if self.postmaster().is_some() {
            return self.wait(deadline, "start", || self.is_ready());
        }
        let data_dir = self.bring_within_reach()?;
        let log = append(&self.log_file())?;
        account::give(&self.log_file())?;
        let program = self.bin.join("postgres");
        let mut child = account::command(&program)
            .arg("-D")
            .arg(data_dir)
            .envs(self.environment.iter().cloned())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log)
            .spawn()
            .doing("run", &program)?;
        // A server that was killed must be reaped at once: while its pid exists, none can follow it.
        let reaper = thread::spawn(move || child.wait());
        self.wait(deadline, "start", || reaper.is_finished() || self.is_ready())?;
        if self.is_ready() { Ok(()) } else { Err(self.failure("start")) }
    }

    /// Shuts the server down in good order, if it is running.
    pub fn stop(&self) -> Result<()> {
        self.end(Signal::SIGINT)?;
        self.bring_home()
    }

    /// Ends the server with no checkpoint and no flush, so that its next start is a crash recovery.
    pub fn crash(&self) -> Result<()> {
        self.end(Signal::SIGQUIT)
    }

    fn end(&self, signal: Signal) -> Result<()> {
        let Some((pid, _)) = self.postmaster() else { return Ok(()) };
        // It fails only if the server has ended meanwhile.
        let _ = kill(pid, signal);
        self.wait(Instant::now() + PATIENCE, "stop", || self.postmaster().is_none())
    }

    fn is_ready(&self) -> bool {
        self.postmaster().is_some_and(|(_, ready)| ready)
    }

    /// The running server's pid, and whether it accepts connections.
    fn postmaster(&self) -> Option<(Pid, bool)> {
        let file = fs::read_to_string(self.data_dir.join("postmaster.pid")).ok()?;
        let pid = file.lines().next()?.parse().ok().filter(|pid| *pid > 1).map(Pid::from_raw)?;
        kill(pid, None).ok()?;
        // After a reboot, the pid in a leftover file may be any program's.
        let name = fs::read_to_string(format!("/proc/{pid}/comm"));
        if name.is_ok_and(|name| name.trim_end() != "postgres") {
            return None;
        }
        Some((pid, file.lines().nth(7).is_some_and(|status| status.trim() == "ready")))
    }

    fn wait(&self, deadline: Instant, action: &str, done: impl Fn() -> bool) -> Result<()> {
        while !done() {
            if Instant::now() > deadline {
                return Err(self.failure(action));
            }
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    fn failure(&self, action: &str) -> Error {
        let log = fs::read(self.log_file()).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let skipped = log.lines().count().saturating_sub(LOG_LINES_SHOWN);
        Error::Failed {
            what: format!("PostgreSQL in {} did not {action}", self.data_dir.display()),
            output: log.lines().skip(skipped).collect::<Vec<_>>().join("\n"),
        }
    }

    /// The data folder's real path. If the servers' user cannot go there (under `/root`, say), the
    /// folder moves out for as long as the server runs, and leaves a link behind.
    fn bring_within_reach(&self) -> Result<PathBuf> {
        let real = self.data_dir.canonicalize().doing("find", &self.data_dir)?;
        if account::can_enter(&real) {
            return Ok(real);
        }
        let away = cache::root()?.join(format!("data-{:016x}", rand::random::<u64>()));
        cache::move_tree(&real, &away)?;
        std::os::unix::fs::symlink(&away, &real).doing("link", &real)?;
        Ok(away)
    }

    fn bring_home(&self) -> Result<()> {
        let Ok(away) = fs::read_link(&self.data_dir) else { return Ok(()) };
        if !away.starts_with(cache::root()?) {
            return Ok(());
        }
        fs::remove_file(&self.data_dir).doing("remove", &self.data_dir)?;
        cache::move_tree(&away, &self.data_dir)
    }
}

fn append(path: &Path) -> Result<File> {
    OpenOptions::new().create(true).append(true).open(path).doing("open", path)
}

/// Makes `folder/data`, with the database `app` in it.
fn initdb(bin: &Path, folder: &Path) -> Result<()> {
    let data = folder.join("data");
    fs::create_dir(&data).doing("create", &data)?;
    account::give(&data)?;
    run(account::command(bin.join("initdb"))
        .args(["--username", SUPERUSER, "--auth=trust", "--encoding=UTF8", "--no-locale"])
        .arg("--no-sync")
        .arg(&data))?;

    let script = folder.join("create.sql");
    fs::write(&script, format!("CREATE DATABASE {DATABASE}\n")).doing("write", &script)?;
    run(account::command(bin.join("postgres"))
        .args(["--single", "-F", "-c", "exit_on_error=on", "-D"])
        .arg(&data)
        .arg("postgres")
        .stdin(File::open(&script).doing("open", &script)?))?;

    let settings = data.join("postgresql.conf");
    writeln!(append(&settings)?, "include '{ADDRESS_FILE}'").doing("write", &settings)
}

//! Prints a cluster's logs when a test fails.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Once;

use crate::background::read_log;

const LINES_SHOWN: usize = 25;

thread_local! {
    static LOGS: RefCell<Vec<PathBuf>> = const { RefCell::new(Vec::new()) };
}

/// Has the next panic of this thread print the end of these files. A hook does that rather than
/// `Drop`, which a shared cluster never reaches.
pub fn show_on_panic(logs: Vec<PathBuf>) {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |info| {
            for path in LOGS.try_with(RefCell::take).unwrap_or_default() {
                let log = read_log(&path);
                let skipped = log.lines().count().saturating_sub(LINES_SHOWN);
                let tail: Vec<_> = log.lines().skip(skipped).collect();
                if !tail.is_empty() {
                    eprintln!("--- {}\n{}", path.display(), tail.join("\n"));
                }
            }
            usual(info);
        }));
    });
    LOGS.set(logs);
}

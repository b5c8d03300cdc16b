//! Prints results as they come, and keeps each section's in a Markdown file.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

struct Page {
    folder: PathBuf,
    file: File,
    /// Whether the last line is one of [`report`]'s.
    lists_measures: bool,
}

static PAGE: Mutex<Option<Page>> = Mutex::new(None);

/// Replaces `folder/section.md`, and sends all later results there.
pub fn begin(folder: &Path, section: &str) {
    let path = folder.join(section).with_extension("md");
    let file = fs::create_dir_all(folder).and_then(|()| File::create(&path));
    let file = file.unwrap_or_else(|error| panic!("cannot write {}: {error}", path.display()));
    let page = Page { folder: folder.to_owned(), file, lists_measures: false };
    *PAGE.lock().unwrap_or_else(PoisonError::into_inner) = Some(page);
}

fn with_page<T>(work: impl FnOnce(&mut Page) -> T) -> T {
    work(PAGE.lock().unwrap_or_else(PoisonError::into_inner).as_mut().expect("a section began"))
}

/// The path for a file beside the tables.
pub fn path_of(name: &str) -> PathBuf {
    with_page(|page| page.folder.join(name))
}

pub fn say(line: impl Display) {
    println!("{line}");
    with_page(|page| {
        page.lists_measures = false;
        writeln!(page.file, "{line}").expect("the results can be written");
    });
}

/// Starts a table, after a blank line.
pub fn table(headings: &[&str]) {
    say(format!("\n| {} |\n{}|", headings.join(" | "), "|---".repeat(headings.len())));
}

pub fn row(cells: &[&dyn Display]) {
    say(cells.iter().map(|cell| format!("| {cell} ")).collect::<String>() + "|");
}

/// A row in a table of single measures.
pub fn report(measure: impl Display, result: impl Display) {
    if !with_page(|page| page.lists_measures) {
        table(&["Measure", "Result"]);
    }
    row(&[&measure, &result]);
    with_page(|page| page.lists_measures = true);
}

/// A target, and whether it was reached.
pub fn verdict(target: impl Display, is_met: bool) -> String {
    format!("{target}: {}", if is_met { "met" } else { "**missed**" })
}

/// Starts a table for [`at_least`].
pub fn targets() {
    table(&["Ratio", "Measured", "Target", "Aim"]);
}

pub fn at_least(measure: &str, ratio: f64, target: f64, aim: Option<f64>) {
    let judge = |bound: f64| verdict(format!("{bound:.2}"), ratio >= bound);
    row(&[&measure, &format!("{ratio:.2}"), &judge(target), &aim.map(judge).unwrap_or_default()]);
}

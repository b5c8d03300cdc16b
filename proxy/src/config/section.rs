//! Reads one TOML table key by key.
//!
//! Derived deserializers quote the offending value, which may be a password. These errors name the
//! key and its line instead.

use std::fs::File;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{Fault, Result};

pub(super) struct Section<'a> {
    /// Empty at the top of the file.
    name: &'static str,
    /// A section that is left out has no table, and behaves as an empty one.
    table: Option<&'a DeTable<'a>>,
    start: Option<usize>,
    /// Where relative paths start.
    folder: &'a Path,
}

impl<'a> Section<'a> {
    pub fn top(table: &'a DeTable<'a>, folder: &'a Path) -> Self {
        Self { name: "", table: Some(table), start: None, folder }
    }

    /// Refuses the first key that is not among `known`.
    pub fn only(self, known: &[&str]) -> Result<Self> {
        let keys = self.table.into_iter().flat_map(|table| table.keys());
        let unknown = keys.filter(|key| !known.contains(&key.get_ref().as_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(self) };
        let place = match self.name {
            "" => "at the top of the file".to_owned(),
            name => format!("under [{name}]"),
        };
        let written = key.get_ref().chars().take(64).collect::<String>().to_lowercase();
        let nearest = known.iter().min_by_key(|it| strsim::damerau_levenshtein(it, &written));
        let (name, nearest) = (key.get_ref().escape_debug(), nearest.unwrap_or(&""));
        let message = format!(
            "unknown key `{name}`; the nearest is `{nearest}`, and the keys {place} are {}",
            known.join(", ")
        );
        Err(Fault { at: Some(key.span().start), message })
    }

    pub fn section(&self, name: &'static str) -> Result<Self> {
        match self.get(name) {
            None => Ok(Self { name, table: None, start: None, folder: self.folder }),
            Some(value) => self
                .child(name, value)
                .ok_or_else(|| self.fault(name, &format!("must be a section, headed [{name}]"))),
        }
    }

    pub fn sections(&self, name: &'static str) -> Result<Vec<Self>> {
        let list = self.get(name).and_then(|value| value.get_ref().as_array());
        list.filter(|list| !list.is_empty())
            .and_then(|list| list.iter().map(|value| self.child(name, value)).collect())
            .ok_or_else(|| self.fault(name, &format!("needs sections, each headed [[{name}]]")))
    }

    fn child(&self, name: &'static str, value: &'a Spanned<DeValue<'a>>) -> Option<Self> {
        let table = Some(value.get_ref().as_table()?);
        Some(Self { name, table, start: Some(value.span().start), folder: self.folder })
    }

    fn get(&self, key: &str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.table?.get(key)
    }

    /// An error at the key's line, or at the section's if the key is absent.
    pub fn fault(&self, key: &str, complaint: &str) -> Fault {
        let dot = if self.name.is_empty() { "" } else { "." };
        Fault {
            at: self.get(key).map(|value| value.span().start).or(self.start),
            message: format!("`{}{dot}{key}` {complaint}", self.name),
        }
    }

    pub fn missing(&self, key: &str, example: &str) -> Fault {
        self.fault(key, &format!("is missing; add a line such as {key} = {example}"))
    }

    pub fn text<T>(&self, key: &str, parse: impl Parser<T>) -> Result<Option<T>> {
        let Some(value) = self.get(key) else { return Ok(None) };
        let parsed = match value.get_ref() {
            DeValue::String(text) => parse(text.trim()),
            // The parser knows best what is lacking, such as a unit.
            DeValue::Integer(number) => {
                parse(number.as_str()).and_then(|_| Err("must be in double quotes".to_owned()))
            }
            _ => Err("must be text in double quotes".to_owned()),
        };
        parsed.map(Some).map_err(|complaint| self.fault(key, &complaint))
    }

    pub fn required<T>(&self, key: &str, example: &str, parse: impl Parser<T>) -> Result<T> {
        self.text(key, parse)?.ok_or_else(|| self.missing(key, &format!("\"{example}\"")))
    }

    /// A switch that is off unless set.
    pub fn flag(&self, key: &str) -> Result<bool> {
        let value = self.get(key).map_or(Some(false), |value| value.get_ref().as_bool());
        value.ok_or_else(|| self.fault(key, "must be true or false, without quotes"))
    }

    pub fn number<T: TryFrom<i64>>(
        &self,
        key: &str,
        range: RangeInclusive<i64>,
    ) -> Result<Option<T>> {
        let Some(value) = self.get(key) else { return Ok(None) };
        let number = (value.get_ref().as_integer())
            .and_then(|number| i64::from_str_radix(number.as_str(), number.radix()).ok())
            .filter(|number| range.contains(number))
            .and_then(|number| T::try_from(number).ok());
        let (least, most) = range.into_inner();
        let rule = format!("must be a whole number from {least} to {most}, without quotes");
        number.map(Some).ok_or_else(|| self.fault(key, &rule))
    }

    pub fn path(&self, key: &str) -> Result<Option<PathBuf>> {
        self.text(key, |text: &str| match text {
            "" => Err("is empty; give a path or remove the line".to_owned()),
            _ => match (text.strip_prefix("~/"), std::env::home_dir()) {
                (Some(rest), Some(home)) => Ok(home.join(rest)),
                _ => Ok(self.folder.join(text)),
            },
        })
    }

    /// The path of a file that can be read. The path is not shown: it may be a pasted secret.
    pub fn file(&self, key: &str) -> Result<Option<PathBuf>> {
        let Some(path) = self.path(key)? else { return Ok(None) };
        let cause = match File::open(&path) {
            Ok(_) if !path.is_dir() => return Ok(Some(path)),
            Ok(_) => "it is a folder".to_owned(),
            Err(error) => error.to_string(),
        };
        let remedy = format!("give a file's path, absolute or from {}", self.folder.display());
        Err(self.fault(key, &format!("cannot be read: {cause}; {remedy}")))
    }

    /// Files that make sense only together: all of them, or none.
    pub fn files<const N: usize>(&self, keys: [&str; N]) -> Result<Option<[PathBuf; N]>> {
        if keys.iter().all(|key| self.get(key).is_none()) {
            return Ok(None);
        }
        let rule = format!("is missing; set all of {}, or none", keys.join(", "));
        let mut paths = keys.map(|_| PathBuf::new());
        for (path, key) in paths.iter_mut().zip(keys) {
            *path = self.file(key)?.ok_or_else(|| self.fault(key, &rule))?;
        }
        Ok(Some(paths))
    }
}

/// Turns a setting's text into its value, or says what is wrong with it.
pub(super) trait Parser<T>: FnOnce(&str) -> std::result::Result<T, String> {}

impl<T, F: FnOnce(&str) -> std::result::Result<T, String>> Parser<T> for F {}

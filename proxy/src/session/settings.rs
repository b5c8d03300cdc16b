//! The `chorus.*` settings. PostgreSQL keeps them, so SET LOCAL, RESET, savepoints and roles'
//! defaults work as for any other. The session reads them back whenever they may have changed.

use protocols::Position;
use sql_triggers::calls;

use super::control::Source;
use super::replies::Route;
use super::transaction::Block;
use super::{Flow, Session, errors};
use crate::config::Freshness;
use crate::sql::{self, Kind};
use crate::wire::frame::Frame;
use crate::wire::messages::{self, ServerError};
use crate::wire::view;

/// In the order in which [`calls::define_settings`] returns them.
const NAMES: [&str; 4] = ["chorus.freshness", "chorus.retry", "chorus.after", "chorus.request_id"];
const POSITION: &str = "chorus.position";
/// In bytes.
const MAX_REQUEST_ID: usize = 256;

#[derive(Default)]
pub struct Settings {
    pub freshness: Freshness,
    pub retry: bool,
    pub after: Position,
    pub has_request_id: bool,
    /// Why statements cannot run with the present values.
    pub fault: Option<Box<ServerError>>,
    /// They were read inside a transaction, whose end or rollback may change them.
    pub is_provisional: bool,
    pub is_stale: bool,
    /// What the client was last told as `chorus.position`.
    position: Option<Position>,
}

impl Settings {
    /// Notes the end of a transaction, or a rollback to a savepoint.
    pub fn may_have_reverted(&mut self) {
        self.is_stale |= self.is_provisional;
    }
}

impl Session {
    /// Gives the settings that the login left undefined their defaults.
    pub(super) async fn define_settings(&mut self) -> Flow {
        self.call(&calls::define_settings(&self.node.config.freshness.to_string()), Route::Silent);
        self.synchronize(Route::Silent).await?;
        if let Some(error) = self.replies.error.take() {
            self.last_words = Some(error);
            return Err(super::End::ServerLeft);
        }
        self.take_settings();
        self.settings.is_provisional = false;
        Ok(())
    }

    /// Runs a statement that may change a setting, and fails it if the value is not valid.
    pub(super) async fn change_settings(&mut self, kind: &Kind, source: Source<'_>) -> Flow {
        let (text, dialect) = (source.text(), self.client.dialect());
        if sql::sets(text, dialect, POSITION) {
            return self.refuse(errors::read_only_setting(POSITION)).await;
        }
        if matches!(source, Source::Query { .. }) {
            // SET LOCAL by itself does nothing but draw a warning, which a block would prevent.
            if self.txn.commit_would_split && sql::is_set_local(text, dialect) {
                self.send(source);
                return Ok(());
            }
            self.open_hidden_block();
        }
        self.txn.note(kind);
        self.send(source);
        self.settle().await?;
        if self.failure.is_some() {
            return Ok(());
        }
        let (tag, known_fault) = (self.client.drop_tag(), self.settings.fault.clone());
        self.read_settings(true).await?;
        self.recording.is_declined |= !self.settings.retry && self.txn.may_have_snapshot;
        match (self.settings.fault.clone(), tag) {
            (Some(fault), _) if known_fault.as_ref() != Some(&fault) => self.refuse(*fault).await?,
            (_, Some(tag)) if self.failure.is_none() => self.client.hold_tag(tag),
            _ => {}
        }
        Ok(())
    }

    /// Brings the settings up to date between transactions.
    pub(super) async fn refresh_settings_at_rest(&mut self) -> Flow {
        if self.settings.is_stale && self.txn.block == Block::None {
            // An error here is not the client's. The settings stay stale, for the next statement.
            let failure = self.failure.replace(super::Failure::Ours);
            self.read_settings(false).await?;
            self.synchronize(Route::Silent).await?;
            self.replies.error = None;
            self.failure = failure;
        }
        Ok(())
    }

    /// SHOW takes no snapshot, so the transaction can still choose its isolation level.
    pub(super) async fn read_settings(&mut self, in_transaction: bool) -> Flow {
        NAMES.iter().for_each(|name| self.hidden(&format!("SHOW {name}"), Route::Silent));
        self.confirm().await?;
        let blanks = self.take_settings();
        self.settings.is_provisional = in_transaction;
        // RESET leaves a setting that PostgreSQL does not know blank, and SHOW should not.
        let scope = if in_transaction { "LOCAL" } else { "SESSION" };
        for (name, default) in blanks {
            self.hidden(&format!("SET {scope} {name} = '{default}'"), Route::Silent);
        }
        self.confirm().await.map(drop)
    }

    /// Parses the rows of all settings. Returns those that are blank, with their defaults.
    fn take_settings(&mut self) -> Vec<(&'static str, String)> {
        let value = |row: Frame| view::first_column(row.body()).unwrap_or_default().to_vec();
        let values: Vec<_> = self.replies.rows.drain(..).map(value).collect();
        self.settings.is_stale = values.len() < NAMES.len();
        let [freshness, retry, after, request_id, ..] = &values[..] else { return Vec::new() };
        let [freshness, retry, after] =
            [freshness, retry, after].map(|it| String::from_utf8_lossy(it));
        let (node, settings, mut blanks) = (&self.node, &mut self.settings, Vec::new());
        settings.fault = None;
        let mut reject =
            |name, cause: String| settings.fault = Some(errors::bad_setting(name, &cause).into());

        if freshness.is_empty() {
            settings.freshness = node.config.freshness;
            blanks.push((NAMES[0], settings.freshness.to_string()));
        } else {
            let parsed = freshness.parse().map_err(|cause| reject(NAMES[0], cause));
            settings.freshness = parsed.unwrap_or(Freshness::STRONG);
        }
        match retry.trim().to_ascii_lowercase().as_str() {
            "" => {
                settings.retry = true;
                blanks.push((NAMES[1], "on".to_owned()));
            }
            "on" | "true" | "yes" | "1" => settings.retry = true,
            "off" | "false" | "no" | "0" => settings.retry = false,
            _ => reject(NAMES[1], "must be on or off".to_owned()),
        }
        settings.after = match after.trim() {
            "" => Position::START,
            token => node
                .read_token(token)
                .map_err(|it| reject(NAMES[2], it.to_string()))
                .unwrap_or_default(),
        };
        settings.has_request_id = !request_id.is_empty();
        if request_id.len() > MAX_REQUEST_ID {
            reject(NAMES[3], format!("must be at most {MAX_REQUEST_ID} bytes long"));
        }
        (self.fresh_at, self.txn.is_repeat) = (None, None);
        blanks
    }

    /// A position that covers all that this connection has written, read or been given.
    fn position(&self) -> Position {
        self.node.visible().max(self.settings.after)
    }

    /// Has a changed `chorus.position` reported with the next ReadyForQuery.
    pub(super) fn note_position(&mut self) {
        let position = self.position();
        if self.settings.position.replace(position) != Some(position) {
            self.client.report(messages::position(&self.node.token(position)));
        }
    }

    /// Lets the next statement read `chorus.position` from the server.
    pub(super) fn publish_position(&mut self) {
        let token = self.node.token(self.position());
        self.hidden(&format!("SET {POSITION} = '{token}'"), Route::Deputy { tag: false });
    }
}

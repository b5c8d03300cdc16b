//! Tells a cache node how its client's connection stands, and which replies it may keep.

use std::collections::HashMap;

use protocols::{Position, Space};
use sql_triggers::{LookUps, Reads, caching};
use tokio::time::timeout;

use super::claims::parameters;
use super::replies::Route;
use super::transaction::Block;
use super::transcript::Mode;
use super::{Failure, Flow, Session};
use crate::cache::protocol::{Digest, Prepared, Rows, Standing, Voucher, digest};
use crate::cache::shape::{Shape, Source};
use crate::sql::{self, Dialect, Kind, Run, Statement};
use crate::wire::frame::Frame;
use crate::wire::view;

/// The most prepared statements of one connection that can be cached.
const MAX_STATEMENTS: usize = 1000;
/// A name of this many bytes may be a longer one, cut.
const NAME_LIMIT: usize = 63;
/// The most tables, partitions included, that a cached reply may rest on.
const MAX_TABLES: usize = 1000;

#[derive(Default)]
pub struct Vouching {
    /// That of the last standing.
    context: Option<Digest>,
    /// Since then something has run, and may have changed the settings.
    has_run: bool,
    /// The statements parsed since then.
    parsed: HashMap<Vec<u8>, Parsed>,
    /// The statements that the cache node knows, and how their text was read.
    told: HashMap<Vec<u8>, Dialect>,
    /// For the request under way.
    promise: Option<Promise>,
    review: Review,
}

struct Parsed {
    dialect: Dialect,
    /// That of the catalogs, if the context is known too.
    edition: Option<Position>,
}

/// A voucher that still lacks the hashes of its keys.
struct Promise {
    low: Position,
    statement: String,
    /// Each with the index of its look-up, if it has one.
    tables: Vec<(Space, Option<usize>)>,
    look_ups: Vec<LookUps>,
}

/// What the next standing is to say.
#[derive(Default)]
struct Review {
    context: Option<Digest>,
    statements: HashMap<Vec<u8>, Prepared>,
    voucher: Option<Voucher>,
}

impl Session {
    /// Called before each of a cache node's frames is handled.
    pub(super) async fn watch_frame(&mut self, frame: &Frame) {
        let promise = match self.client.wanted.take() {
            Some(request) => self.promise(&request).await,
            None => None,
        };
        let Some(vouching) = &mut self.vouching else { return };
        vouching.promise = promise.or(vouching.promise.take());
        vouching.has_run |= matches!(frame.tag(), b'Q' | b'B' | b'F');
        if frame.tag() == b'P'
            && let Some((name, _)) = view::string(frame.body())
            && name.len() < NAME_LIMIT
            && name.is_ascii()
            && (vouching.told.contains_key(name)
                || vouching.parsed.contains_key(name)
                || vouching.told.len() + vouching.parsed.len() < MAX_STATEMENTS)
        {
            let edition = self.node.catalog_edition().filter(|_| !vouching.has_run);
            vouching
                .parsed
                .insert(name.to_vec(), Parsed { dialect: self.client.dialect(), edition });
        }
    }

    /// `None` unless the request is a pure read.
    async fn promise(&mut self, request: &[u8]) -> Option<Promise> {
        // In this order, the vocabulary knows of every schema change up to `low`.
        let (low, vocabulary) = (self.node.applied(), self.term.vocabulary());
        let (catalog, dialect) = (vocabulary.catalog()?, self.client.dialect());
        let (shape, prepared) = (Shape::of(request).ok()?, &mut None);
        let (name, text, types) = match shape.source {
            Source::Query(text) => (&[][..], text, None),
            Source::Parse { text, types } => (&[][..], text, Some(types)),
            Source::Prepared(name) => {
                self.vouching.as_ref()?.told.get(name).filter(|it| **it == dialect)?;
                let prepared = prepared.insert(self.names.meaning(name).1?);
                (name, &*prepared.text, Some(&*prepared.parameter_types))
            }
        };
        let parameters = types.map_or(Some(Vec::new()), |types| parameters(types, shape.bind))?;
        if !matches!(vocabulary.split(text, dialect)[..], [Statement { kind: Kind::Read, .. }]) {
            return None;
        }
        let limit = self.node.config.limits.get().commit_timeout;
        let purities = timeout(limit, self.term.purities(vocabulary.edition)).await.ok()?.ok()?;
        if !purities.purity.holds(text, dialect)
            || parameters.iter().filter_map(|it| it.value).any(sql::may_read_clock)
        {
            return None;
        }
        let named = catalog.read_by_pure(text, dialect)?;
        if named.len() > MAX_TABLES || named.keys().any(|id| purities.impure.contains(id)) {
            return None;
        }
        let stores_utf8 = self.client.setting(b"server_encoding") == Some(b"UTF8");
        let run = Run { kind: &Kind::Read, text, parameters: &parameters, dialect, stores_utf8 };
        let mut reads = Reads::none();
        run.add_reads_of(&named, catalog, &mut reads);
        let Reads::Tables(reads) = reads else { return None };

        let (mut tables, mut look_ups) = (Vec::new(), Vec::<LookUps>::new());
        for (id, look_up) in reads {
            let index = look_up.map(|look_up| {
                look_ups.iter().position(|known| *known == look_up).unwrap_or_else(|| {
                    look_ups.push(look_up);
                    look_ups.len() - 1
                })
            });
            tables.extend(named.get(&id)?.space.map(|space| (space, index)));
        }
        Some(Promise { low, statement: String::from_utf8_lossy(name).into(), tables, look_ups })
    }

    /// Asks the server what the next standing needs, once a transaction has ended.
    pub(super) async fn review_for_cache(&mut self) -> Flow {
        let Some(vouching) = &mut self.vouching else { return Ok(()) };
        let is_sound = self.failure.is_none();
        let (promise, before) = (vouching.promise.take().filter(|_| is_sound), vouching.context);
        if self.txn.block != Block::None || self.client.mode() != Mode::Live {
            return Ok(());
        }
        let high = self.node.visible();
        // An error here is not the client's, and only means that nothing is cached.
        let failure = self.failure.replace(Failure::Ours);
        self.call(&caching::context(), Route::Silent);
        if let Some(it) = promise.as_ref().filter(|it| it.needs_server()) {
            self.call(&caching::key_hashes(&it.statement, &it.look_ups), Route::Silent);
        }
        self.synchronize(Route::Silent).await?;
        (self.replies.error, self.failure) = (None, failure);
        let rows: Vec<_> = self.replies.rows.drain(..).collect();
        let value = |index: usize| view::first_column(rows.get(index)?.body());

        // Replies name objects by OID, and so hold only for the server that gave them.
        let context = value(0).map(|context| digest(&[&self.term.id, context]));
        let context = context.filter(|_| self.settings.fault.is_none() && !self.settings.is_stale);
        let promise = promise.filter(|_| context.is_some() && context == before);
        // It was judged by the catalogs at `low`, and may have waited for a change of them.
        let promise =
            promise.filter(|it| self.node.catalog_edition().is_some_and(|at| at <= it.low));
        let voucher = promise.and_then(|promise| promise.keep(high, value(1)));
        let statements = self.describe_parsed(before.filter(|_| is_sound));
        if let Some(vouching) = &mut self.vouching {
            vouching.review = Review { context, statements, voucher };
        }
        Ok(())
    }

    /// A statement keeps the types, and the constants, that it got when it was parsed. Where the
    /// catalogs or the `context` of that moment are in doubt, it shares its entries with no other.
    fn describe_parsed(&self, context: Option<Digest>) -> HashMap<Vec<u8>, Prepared> {
        let edition = self.node.catalog_edition();
        let purities = self.term.last_purities();
        let Some(Vouching { parsed, told, .. }) = self.vouching.as_deref() else {
            return HashMap::new();
        };
        let describe = |(name, parsed): (&Vec<u8>, &Parsed)| {
            let prepared = self.names.meaning(name).1?;
            let (text, types) = (&*prepared.text, &*prepared.parameter_types);
            let is_new = name.is_empty() || !told.contains_key(name);
            let digest = match (context, edition) {
                (Some(context), Some(edition)) if is_new && parsed.edition == Some(edition) => {
                    digest(&[&context, &edition.raw().to_be_bytes(), text, types])
                }
                _ => rand::random(),
            };
            let looks_pure =
                purities.as_ref().is_some_and(|it| it.purity.holds(text, parsed.dialect));
            Some((name.clone(), Prepared { digest, looks_pure }))
        };
        parsed.iter().filter_map(describe).collect()
    }

    /// The frame to go before a ReadyForQuery outside a transaction, if the client is a cache node.
    pub(super) fn standing(&mut self) -> Option<Frame> {
        let vouching = self.vouching.as_deref_mut()?;
        let Review { context, statements: mut described, voucher } =
            std::mem::take(&mut vouching.review);
        self.client.output();
        if !self.client.has_caught_up() || self.recording.peek().is_some() {
            return None;
        }
        let mut statements = Vec::new();
        vouching.told.retain(|name, _| {
            let stays = self.names.has_statement(name) && !vouching.parsed.contains_key(name);
            statements.extend((!stays).then(|| (name.clone(), None)));
            stays
        });
        for (name, Parsed { dialect, .. }) in vouching.parsed.drain() {
            if let Some(prepared) = described.remove(&name) {
                vouching.told.insert(name.clone(), dialect);
                statements.push((name, Some(prepared)));
            }
        }
        (vouching.context, vouching.has_run) = (context, false);
        let standing = Standing {
            frames: self.client.frames,
            lineage: self.node.lineage,
            context,
            freshness: self.settings.freshness,
            visible: self.node.visible(),
            after: self.settings.after,
            statements,
            voucher,
        };
        Some(standing.frame())
    }
}

impl Promise {
    fn needs_server(&self) -> bool {
        !(self.statement.is_empty() && self.look_ups.is_empty())
    }

    /// Takes what [`caching::key_hashes`] returned.
    fn keep(self, high: Position, hashes: Option<&[u8]>) -> Option<Voucher> {
        let hashes = if self.needs_server() { hashes?.as_chunks().0 } else { &[] };
        let read = |(table, index): (Space, Option<usize>)| match index {
            Some(index) => Some(Rows { table, key: Some(u64::from_be_bytes(*hashes.get(index)?)) }),
            None => Some(Rows { table, key: None }),
        };
        let reads = self.tables.into_iter().map(read).collect::<Option<_>>()?;
        Some(Voucher { low: self.low, high, reads })
    }
}

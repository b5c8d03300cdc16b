//! The SQL that `setup` installs.

/// The version of all that the scripts store in a database.
pub(crate) const FORMAT: i32 = 1;

/// In the order in which they run.
pub(crate) const SCRIPTS: &[&str] = &[
    include_str!("../sql/schema.sql"),
    include_str!("../sql/guard.sql"),
    include_str!("../sql/record.sql"),
    include_str!("../sql/commit.sql"),
    include_str!("../sql/ask.sql"),
    include_str!("../sql/locks.sql"),
    include_str!("../sql/owners.sql"),
    include_str!("../sql/obstacles.sql"),
    include_str!("../sql/tables/types.sql"),
    include_str!("../sql/tables/keys.sql"),
    include_str!("../sql/tables/capture.sql"),
    include_str!("../sql/tables/writer.sql"),
    include_str!("../sql/tables/watch.sql"),
    include_str!("../sql/apply.sql"),
    include_str!("../sql/admin.sql"),
    include_str!("../sql/fingerprint.sql"),
    include_str!("../sql/sequences/lanes.sql"),
    include_str!("../sql/sequences/review.sql"),
    include_str!("../sql/sequences/declarations.sql"),
    include_str!("../sql/globals/state.sql"),
    include_str!("../sql/globals/owners.sql"),
    include_str!("../sql/globals/apply.sql"),
    include_str!("../sql/globals/refusals.sql"),
    include_str!("../sql/globals/hooks.sql"),
    include_str!("../sql/ddl/tokens.sql"),
    include_str!("../sql/ddl/frames.sql"),
    include_str!("../sql/ddl/relations.sql"),
    include_str!("../sql/ddl/text.sql"),
    include_str!("../sql/ddl/temporary.sql"),
    include_str!("../sql/ddl/computed.sql"),
    include_str!("../sql/ddl/record.sql"),
    include_str!("../sql/ddl/events.sql"),
    include_str!("../sql/ddl/indexes.sql"),
    include_str!("../sql/ddl/index_origin.sql"),
    include_str!("../sql/ddl/replay.sql"),
    include_str!("../sql/ddl/pins.sql"),
    include_str!("../sql/isolation/outline.sql"),
    include_str!("../sql/requests.sql"),
    include_str!("../sql/isolation/numbered.sql"),
    include_str!("../sql/isolation/marks.sql"),
    include_str!("../sql/isolation/claims.sql"),
    include_str!("../sql/isolation/locks.sql"),
    include_str!("../sql/caching.sql"),
    include_str!("../sql/roster.sql"),
    include_str!("../sql/unlogged.sql"),
    include_str!("../sql/views.sql"),
    include_str!("../sql/hooks.sql"),
    include_str!("../sql/copy/source.sql"),
    include_str!("../sql/copy/load.sql"),
    include_str!("../sql/verify.sql"),
    include_str!("../sql/status.sql"),
    include_str!("../sql/rights.sql"),
];

pub(crate) const INSPECT: &str = include_str!("../sql/inspect.sql");
pub(crate) const TEARDOWN: &str = include_str!("../sql/teardown.sql");
pub(crate) const OCCUPANT: &str = include_str!("../sql/copy/occupant.sql");
pub(crate) const WIPE: &str = include_str!("../sql/copy/wipe.sql");

//! Statements must tile any text, and each must read the same when it stands alone.

#![no_main]

// Included by path, so that the rest of the proxy need not be built.
#[allow(dead_code, unused_imports)]
#[path = "../../proxy/src/sql/mod.rs"]
mod sql;

use std::sync::LazyLock;

use sql::{Catalog, Dialect, Encoding, Known, MAX_TARGETS, Run};
use sql_triggers::{KeyType, Outline, Reads, Relation};

const ENCODINGS: [&str; 8] =
    ["UTF8", "LATIN1", "EUC_JP", "EUC_TW", "MULE_INTERNAL", "SJIS", "BIG5", "GB18030"];

static KNOWN: LazyLock<Known> = LazyLock::new(|| Known {
    harmless_functions: [b"f".to_vec()].into(),
    risky_relations: [b"v".to_vec()].into(),
});

static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let key = vec![("k".into(), KeyType::Integer)];
    let table = Relation {
        name: "t".into(),
        is_table: true,
        shows_addresses: true,
        key,
        ..Relation::default()
    };
    Catalog::new(Outline { relations: vec![table], ..Outline::default() })
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, text)) = data.split_first() else { return };
    let encoding = Encoding::named(ENCODINGS[usize::from(choice) % ENCODINGS.len()].as_bytes());
    let dialect = Dialect { standard_conforming_strings: choice < 128, encoding };
    assert!(encoding.count_chars(text) <= text.len());
    let notes = sql::lock_notes(text, dialect, &CATALOG);
    sql::locks(&sql::rewrite::apply(text, notes, encoding).0, dialect, &CATALOG);
    let mut end = 0;
    for statement in sql::split(text, dialect, &KNOWN) {
        assert_eq!(statement.range.start, end);
        end = statement.range.end;
        let piece = &text[statement.range];
        let alone = sql::split(piece, dialect, &KNOWN);
        assert!(matches!(alone.as_slice(), [only] if only.kind == statement.kind));
        Run { kind: &statement.kind, text: piece, parameters: &[], dialect, stores_utf8: true }
            .add_reads(&CATALOG, &mut Reads::none());
        assert!(sql::targets(piece, dialect).names.len() <= MAX_TARGETS);
        assert!(
            sql::nested_targets(piece, dialect)
                .is_none_or(|found| found.names.len() <= MAX_TARGETS)
        );
    }
    assert!(end == 0 || end == text.len());
});

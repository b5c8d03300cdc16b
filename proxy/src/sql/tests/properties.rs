//! What holds for any bytes at all.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::known;
use crate::sql::{Dialect, Encoding, MAX_TARGETS, nested_targets, split, targets};

const FRAGMENTS: &str = "; ; ; ' ' \" \\ $ $$ $a$ -- /* */ ( ) , . :: 1 e' U& b' a select with as \
    into commit begin atomic end create function do explain copy table drop execute on distinct";

fn text() -> impl Strategy<Value = Vec<u8>> {
    let fragments: Vec<Vec<u8>> = FRAGMENTS.split(' ').map(Vec::from).collect();
    let fragment = prop_oneof![
        6 => select(fragments),
        4 => select(vec![b" ".to_vec(), b"\n".to_vec()]),
        1 => any::<u8>().prop_map(|byte| vec![byte]),
    ];
    prop::collection::vec(fragment, 0..40).prop_map(|fragments| fragments.concat())
}

fn dialect() -> impl Strategy<Value = Dialect> {
    let encodings = select(vec![Encoding::Utf8, Encoding::ShiftJis, Encoding::Gb18030]);
    (any::<bool>(), encodings).prop_map(|(standard_conforming_strings, encoding)| Dialect {
        standard_conforming_strings,
        encoding,
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn statements_tile_the_text_and_stand_alone(text in text(), dialect in dialect()) {
        let known = known();
        let mut end = 0;
        for statement in split(&text, dialect, &known) {
            prop_assert_eq!(statement.range.start, end);
            end = statement.range.end;
            let alone = split(&text[statement.range], dialect, &known);
            let kinds: Vec<_> = alone.into_iter().map(|statement| statement.kind).collect();
            prop_assert_eq!(kinds, [statement.kind]);
        }
        prop_assert!(end == 0 || end == text.len());
    }

    #[test]
    fn targets_are_found_in_any_text(text in text(), dialect in dialect()) {
        let block = [b"DO $body$ BEGIN EXECUTE ", text.as_slice(), b"$body$"].concat();
        let drop = [b"DROP TABLE ", text.as_slice()].concat();
        for found in nested_targets(&block, dialect).into_iter().chain([targets(&drop, dialect)]) {
            prop_assert!(found.names.len() <= MAX_TARGETS);
            prop_assert!(found.names.iter().all(|name| !name.is_empty()));
        }
    }
}

//! Where statements end. Each case lists the pieces that their concatenation splits into.

use super::{kinds, pieces};
use crate::sql::{Dialect, Encoding, Kind};

#[track_caller]
fn check(dialect: Dialect, expected: &[impl AsRef<[u8]>]) {
    let expected: Vec<&[u8]> = expected.iter().map(AsRef::as_ref).collect();
    let text = expected.concat();
    assert_eq!(pieces(&text, dialect), expected, "{}", text.escape_ascii());
}

#[test]
fn quotes_and_comments_hide_semicolons() {
    let cases: &[&[&str]] = &[
        &["SELECT 1"],
        &["SELECT 1; -- done\n"],
        &[";; SELECT 1;", " ; /* next */ SELECT 2;;"],
        &["SELECT ';', 'it''s;', \"a;\"\"b\";", "END"],
        &["SELECT 1 /* a /* b; */ c; */;", "END"],
        &["SELECT 1 /*/ ; */;", "END"],
        &["SELECT 3 */* \" */4;", "END; --\""],
        &["SELECT 3 +-- ';\n4;", "END"],
        &["SELECT 1 -- ;\r;", "END"],
        &[r"SELECT 'a\';", "END"],
        &[r"SELECT e'a\';', E'\\';", "END"],
        &[r"SELECT type'a\';", "END"],
        &["SELECT E'a' -- note\n '\\';';", "END"],
        &["SELECT E'a' /* no continuation */\n '\\';", "END"],
        &["SELECT E'a' '\\';", "END"],
        &[r#"SELECT U&'\0041;', u&"\0041;" UESCAPE '\';"#, "END"],
        &["SELECT $$;$$, $a$ $$; $b$; $a$, $ü$;$ü$;", "END"],
        &["SELECT $a$ $$a$;", "END"],
        &["SELECT a$b$, $1;", "SELECT $b$;"],
        &["SELECT $1$a$;$a$;", "END"],
        &["COPY t FROM STDIN;", "END"],
        &["SELECT 1;", "SELECT 'open; END"],
        &["END;", " /* open"],
    ];
    cases.iter().for_each(|case| check(Dialect::default(), case));
}

#[test]
fn bodies_hold_semicolons() {
    let cases: &[&[&str]] = &[
        &["CREATE RULE r AS ON INSERT TO t DO (NOTIFY a; NOTIFY b);", "END"],
        &["CREATE FUNCTION f() RETURNS void BEGIN ATOMIC END;", "END"],
        &["create or replace procedure p() begin /**/ atomic ; select 1;; select 2; end;", "END"],
        &[
            "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; END;",
            "END",
        ],
        &["CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1 end, t.case, 2 case; END;", "END"],
        &["CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT begin atomic FROM t; END;", "END"],
        &["CREATE PROCEDURE p() BEGIN ATOMIC CREATE PROCEDURE q() BEGIN ATOMIC END; END;", "END"],
        &["CREATE FUNCTION begin(begin atomic) RETURNS begin RETURN 1;", "END"],
        &["SELECT begin atomic FROM t;", "END"],
    ];
    cases.iter().for_each(|case| check(Dialect::default(), case));
}

#[test]
fn backslashes_escape_when_strings_do_not_conform() {
    let dialect = Dialect { standard_conforming_strings: false, ..Dialect::default() };
    check(dialect, &[r"SELECT 'a\';', N'\';';", "END"]);
    check(dialect, &[r#"SELECT B'\', x'\', "\", $$\$$;"#, "END"]);
}

#[test]
fn trailing_bytes_are_not_ascii() {
    let dialect =
        |name: &str| Dialect { encoding: Encoding::named(name.as_bytes()), ..Dialect::default() };
    for name in ["SJIS", "SHIFT_JIS_2004", "BIG5", "GBK", "GB18030", "UHC", "JOHAB"] {
        check(dialect(name), &[&b"SELECT E'\x95\\';"[..], b"END"]);
        check(dialect(name), &[&b"SELECT E'\\\x95\\', $\x95|$;$\x95|$, \x95[$a$;"[..], b"END"]);
    }
    check(dialect("SJIS"), &[&b"SELECT E'\xB1\\';';"[..], b"END"]);
    check(dialect("LATIN1"), &[&b"SELECT E'\x95\\';';"[..], b"END"]);
}

#[test]
fn empty_text_has_no_statement() {
    for text in ["", " \n", ";", "; -- a\n ; /* b */"] {
        assert_eq!(kinds(text), [], "{text}");
    }
}

#[test]
fn characters_are_counted_in_the_encoding() {
    let cases: [(&str, &[u8], usize); 8] = [
        ("UTF8", "aé€😀".as_bytes(), 4),
        ("LATIN1", b"a\xE9\xE9", 3),
        ("SJIS", b"\x95\\\xB1a", 3),
        ("GB18030", b"\x81\x30\x81\x30\x81\x40a", 3),
        ("EUC_JP", b"\x8F\xB0\xA1\x8E\xB1\xA4\xA2", 3),
        ("EUC_TW", b"\x8E\xA2\xA1\xA1a", 2),
        ("MULE_INTERNAL", b"\x81\xE9\x92\xA4\xA2", 2),
        ("UTF8", b"a\xF0", 2),
    ];
    for (name, text, count) in cases {
        assert_eq!(Encoding::named(name.as_bytes()).count_chars(text), count, "{name}");
    }
    assert_eq!(Encoding::of_session(b"SQL_ASCII", b"UTF8"), Encoding::Utf8);
    assert_eq!(Encoding::of_session(b"UTF8", b"SQL_ASCII"), Encoding::SingleByte);
    assert_eq!(Encoding::of_session(b"SJIS", b"UTF8"), Encoding::ShiftJis);
}

/// Quadratic work or recursion on any of these would not finish.
#[test]
fn long_repetitive_texts_are_read() {
    for unit in ["(", "/*", "$a", "'\n", "'' --\n", "EXPLAIN ", "WITH (", "a.", "; "] {
        let text = format!("SELECT {}", unit.repeat(100_000));
        assert_eq!(kinds(&text).len(), 1, "{unit}");
    }
    assert_eq!(kinds(&"END;".repeat(50_000)), vec![Kind::Commit { chain: false }; 50_000]);
}

//! Changes a client's text before the server sees it, and maps positions in the result back.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::Encoding;

/// Puts `text` in the place of some bytes of the client's, or between two of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Insertion {
    pub replaces: Range<usize>,
    /// In the client's encoding.
    pub text: Cow<'static, [u8]>,
}

impl Insertion {
    pub fn at(offset: usize, text: impl Into<Cow<'static, [u8]>>) -> Self {
        Self { replaces: offset..offset, text: text.into() }
    }
}

/// Where a rewritten text differs from the client's.
#[derive(Clone, Debug, Default)]
pub struct Edits(Option<Arc<[Span]>>);

/// One insertion, in characters.
#[derive(Debug)]
struct Span {
    old: Range<usize>,
    new: Range<usize>,
}

impl Edits {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Maps a position as the server reports it, in characters from 1, to the client's text. One
    /// within an insertion points at where that was made.
    pub fn original(&self, position: usize) -> usize {
        let spans = self.0.as_deref().unwrap_or_default();
        match spans.iter().rfind(|span| span.new.start < position) {
            None => position,
            Some(span) if position <= span.new.end => span.old.start + 1,
            Some(span) => position - span.new.end + span.old.end,
        }
    }
}

/// Makes the insertions. Those at one offset keep their order; one that starts within bytes that
/// another replaces, or lies outside the text, is left out.
pub fn apply(text: &[u8], mut insertions: Vec<Insertion>, encoding: Encoding) -> (Vec<u8>, Edits) {
    insertions.sort_by_key(|insertion| (insertion.replaces.start, insertion.replaces.end));
    let added: usize = insertions.iter().map(|insertion| insertion.text.len()).sum();
    let mut rewritten = Vec::with_capacity(text.len() + added);
    let mut spans: Vec<Span> = Vec::with_capacity(insertions.len());
    let mut copied = 0;
    for Insertion { replaces, text: inserted } in insertions {
        let end = replaces.end;
        let (Some(kept), Some(replaced)) = (text.get(copied..replaces.start), text.get(replaces))
        else {
            continue;
        };
        let gap = encoding.count_chars(kept);
        let (old, new) = spans.last().map_or((gap, gap), |it| (it.old.end + gap, it.new.end + gap));
        spans.push(Span {
            old: old..old + encoding.count_chars(replaced),
            new: new..new + encoding.count_chars(&inserted),
        });
        rewritten.extend_from_slice(kept);
        rewritten.extend_from_slice(&inserted);
        copied = end;
    }
    rewritten.extend_from_slice(text.get(copied..).unwrap_or_default());
    (rewritten, Edits((!spans.is_empty()).then(|| spans.into())))
}

/// Whether `word`, in lower case, occurs in any case anywhere in `text`. It is much faster than
/// the lexer, and so tells which texts need no closer look. The word's last letter should be rare.
pub fn mentions(text: &[u8], word: &str) -> bool {
    let Some(&last) = word.as_bytes().last() else { return true };
    memchr::memchr2_iter(last, last.to_ascii_uppercase(), text).any(|at| {
        let found = (at + 1).checked_sub(word.len()).and_then(|start| text.get(start..=at));
        found.is_some_and(|found| found.eq_ignore_ascii_case(word.as_bytes()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn positions_are_mapped_back_in_characters() {
        let insertions = vec![
            Insertion { replaces: 5..8, text: b"X".into() },
            Insertion::at(3, b"<<"),
            Insertion::at(6, b"within another"),
            Insertion::at(99, b"outside"),
        ];
        let (text, edits) = apply("é a bcd e".as_bytes(), insertions, Encoding::Utf8);
        assert_eq!(text, "é <<a X e".as_bytes());
        let positions: Vec<_> = (1..=10).map(|position| edits.original(position)).collect();
        assert_eq!(positions, [1, 2, 3, 3, 3, 4, 5, 8, 9, 10]);
    }

    #[test]
    fn words_are_found_in_any_case() {
        assert!(mentions(b"NOTIFY", "notify") && mentions(b"y, pg_Notify(", "notify"));
        assert!(!mentions(b"otify", "notify") && !mentions(b"", "notify"));
    }
}

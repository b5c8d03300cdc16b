//! Cuts SQL text into tokens where PostgreSQL's scanner does, without allocating.

use memchr::{memchr, memchr2, memmem};

use super::Dialect;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// A keyword or an unquoted name.
    Word,
    QuotedName,
    /// `U&"..."`, whose escapes are not decoded.
    EscapedName,
    /// A string in any kind of quotes.
    Text,
    /// A number, or a parameter such as `$1`.
    Number,
    /// `::`
    Cast,
    /// Any other byte. Operators come byte by byte, since a comment may start inside one.
    Symbol(u8),
    /// A string, name or comment that the text ends in.
    Unterminated,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub class: Class,
    pub text: &'a [u8],
}

impl Token<'_> {
    pub fn is(&self, keyword: &str) -> bool {
        self.class == Class::Word && self.text.eq_ignore_ascii_case(keyword.as_bytes())
    }

    pub fn is_any(&self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.is(keyword))
    }

    pub fn is_name(&self) -> bool {
        matches!(self.class, Class::Word | Class::QuotedName | Class::EscapedName)
    }
}

/// A position in a text. Clone it to look ahead.
#[derive(Clone)]
pub struct Lexer<'a> {
    text: &'a [u8],
    at: usize,
    dialect: Dialect,
}

/// What can stand for a quote inside a string.
#[derive(Clone, Copy, PartialEq)]
enum Escapes {
    None,
    Doubling,
    DoublingAndBackslash,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a [u8], dialect: Dialect) -> Self {
        Self { text, at: 0, dialect }
    }

    /// The end of the last token.
    pub fn offset(&self) -> usize {
        self.at
    }

    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    pub fn peek(&self) -> Option<Token<'a>> {
        self.clone().next()
    }

    /// Takes the next token if it passes the test.
    pub fn take_if(&mut self, test: impl FnOnce(&Token<'a>) -> bool) -> Option<Token<'a>> {
        let mut ahead = self.clone();
        let token = ahead.next().filter(test)?;
        *self = ahead;
        Some(token)
    }

    /// Takes all of these keywords, in order, or none.
    pub fn eat(&mut self, keywords: &[&str]) -> bool {
        let mut ahead = self.clone();
        let found = keywords.iter().all(|word| ahead.next().is_some_and(|token| token.is(word)));
        if found {
            *self = ahead;
        }
        found
    }

    /// Takes one of these keywords.
    pub fn eat_any(&mut self, keywords: &[&str]) -> bool {
        self.take_if(|token| token.is_any(keywords)).is_some()
    }

    pub fn eat_symbol(&mut self, symbol: u8) -> bool {
        self.take_if(|token| token.class == Class::Symbol(symbol)).is_some()
    }

    /// Whether the statement has no more tokens.
    pub fn at_end(&self) -> bool {
        self.peek().is_none_or(|token| token.class == Class::Symbol(b';'))
    }

    fn rest(&self) -> &'a [u8] {
        self.text.get(self.at..).unwrap_or_default()
    }

    fn skip_char(&mut self) {
        self.at = self.text.len().min(self.at + self.dialect.encoding.stride(self.text, self.at));
    }

    fn skip_while(&mut self, test: impl Fn(u8) -> bool) {
        while self.text.get(self.at).is_some_and(|&byte| test(byte)) {
            self.skip_char();
        }
    }

    /// Skips white space and `--` comments, and says whether they held a line break.
    fn skip_blanks(&mut self) -> bool {
        let mut line_break = false;
        loop {
            match self.rest() {
                [b' ' | b'\t' | 0x0B | 0x0C, ..] => self.at += 1,
                [b'\n' | b'\r', ..] => {
                    line_break = true;
                    self.at += 1;
                }
                rest @ [b'-', b'-', ..] => {
                    self.at += memchr2(b'\n', b'\r', rest).unwrap_or(rest.len());
                }
                _ => return line_break,
            }
        }
    }

    fn block_comment(&mut self) -> Option<()> {
        let mut depth = 0usize;
        loop {
            self.at += memchr2(b'/', b'*', self.rest())?;
            match self.rest() {
                [b'/', b'*', ..] => depth += 1,
                [b'*', b'/', ..] => depth -= 1,
                _ => {
                    self.at += 1;
                    continue;
                }
            }
            self.at += 2;
            if depth == 0 {
                return Some(());
            }
        }
    }

    /// Reads a string whose opening quote ends after `opening` bytes.
    fn string(&mut self, opening: usize, escapes: Escapes) -> Option<Class> {
        self.at += opening;
        loop {
            if escapes == Escapes::DoublingAndBackslash {
                self.skip_while(|byte| byte != b'\'' && byte != b'\\');
            } else {
                // No encoding has a quote among its trailing bytes.
                self.at += memchr(b'\'', self.rest())?;
            }
            match self.rest() {
                [] => return None,
                [b'\\', ..] => {
                    self.at += 1;
                    self.skip_char();
                }
                [_, b'\'', ..] if escapes != Escapes::None => self.at += 2,
                _ => {
                    self.at += 1;
                    // A string that goes on in a later line keeps the rules it began with.
                    let mut ahead = self.clone();
                    if !(ahead.skip_blanks() && ahead.rest().starts_with(b"'")) {
                        return Some(Class::Text);
                    }
                    self.at = ahead.at + 1;
                }
            }
        }
    }

    fn quoted_name(&mut self, opening: usize, class: Class) -> Option<Class> {
        self.at += opening;
        loop {
            self.at += memchr(b'"', self.rest())? + 1;
            if !self.rest().starts_with(b"\"") {
                return Some(class);
            }
            self.at += 1;
        }
    }

    fn dollar_quote(&mut self) -> Option<Class> {
        let start = self.at;
        self.at += 1;
        self.skip_while(|byte| starts_word(byte) || byte.is_ascii_digit());
        if !self.rest().starts_with(b"$") {
            self.at = start + 1;
            return Some(Class::Symbol(b'$'));
        }
        self.at += 1;
        let delimiter = self.text.get(start..self.at)?;
        self.at += memmem::find(self.rest(), delimiter)? + delimiter.len();
        Some(Class::Text)
    }

    /// Letters straight after digits are an exponent, another base or an error: never a word.
    fn number(&mut self) -> Class {
        let continues = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
        self.skip_while(continues);
        if self.rest().starts_with(b".") {
            self.at += 1;
            self.skip_while(continues);
        }
        Class::Number
    }

    /// Reads the token that starts here. `None` if it does not end.
    fn token(&mut self) -> Option<Class> {
        match self.rest() {
            [b'\'', ..] if self.dialect.standard_conforming_strings => {
                self.string(1, Escapes::Doubling)
            }
            [b'\'', ..] => self.string(1, Escapes::DoublingAndBackslash),
            [b'e' | b'E', b'\'', ..] => self.string(2, Escapes::DoublingAndBackslash),
            [b'b' | b'B' | b'x' | b'X', b'\'', ..] => self.string(2, Escapes::None),
            [b'u' | b'U', b'&', b'\'', ..] => self.string(3, Escapes::Doubling),
            [b'u' | b'U', b'&', b'"', ..] => self.quoted_name(3, Class::EscapedName),
            [b'"', ..] => self.quoted_name(1, Class::QuotedName),
            [b'$', b'0'..=b'9', ..] => {
                self.at += 1;
                self.skip_while(|byte| byte.is_ascii_digit());
                Some(Class::Number)
            }
            [b'$', ..] => self.dollar_quote(),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => Some(self.number()),
            [b':', b':', ..] => {
                self.at += 2;
                Some(Class::Cast)
            }
            &[first, ..] if starts_word(first) => {
                self.skip_while(|byte| starts_word(byte) || byte.is_ascii_digit() || byte == b'$');
                Some(Class::Word)
            }
            rest => {
                self.at += 1;
                rest.first().copied().map(Class::Symbol)
            }
        }
    }
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            self.skip_blanks();
            let start = self.at;
            let class = match self.rest() {
                [] => return None,
                [b'/', b'*', ..] => match self.block_comment() {
                    Some(()) => continue,
                    None => None,
                },
                _ => self.token(),
            };
            if class.is_none() {
                self.at = self.text.len();
            }
            let text = self.text.get(start..self.at)?;
            return Some(Token { class: class.unwrap_or(Class::Unterminated), text });
        }
    }
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}

//! The two session settings that change how SQL text is read.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    /// When off, a backslash escapes in every ordinary string.
    pub standard_conforming_strings: bool,
    pub encoding: Encoding,
}

impl Default for Dialect {
    fn default() -> Self {
        Self { standard_conforming_strings: true, encoding: Encoding::default() }
    }
}

/// PostgreSQL's encodings, grouped by how long their characters are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    #[default]
    Utf8,
    SingleByte,
    Euc,
    EucTw,
    Mule,
    ShiftJis,
    DoubleByte,
    Gb18030,
}

impl Encoding {
    /// Takes a name as the server spells it in ParameterStatus.
    pub fn named(name: &[u8]) -> Self {
        match name {
            b"UTF8" | b"UNICODE" => Self::Utf8,
            b"EUC_JP" | b"EUC_JIS_2004" | b"EUC_KR" | b"JOHAB" => Self::Euc,
            b"EUC_TW" => Self::EucTw,
            b"MULE_INTERNAL" => Self::Mule,
            b"SJIS" | b"SHIFT_JIS_2004" => Self::ShiftJis,
            b"BIG5" | b"GBK" | b"UHC" | b"EUC_CN" => Self::DoubleByte,
            b"GB18030" => Self::Gb18030,
            _ => Self::SingleByte,
        }
    }

    /// The encoding in which the server reads a session's text. With SQL_ASCII at either end it
    /// converts nothing, so its own encoding applies.
    pub fn of_session(client: &[u8], server: &[u8]) -> Self {
        let converts = client != b"SQL_ASCII" && server != b"SQL_ASCII";
        Self::named(if converts { client } else { server })
    }

    /// Counts characters, the unit of an error's position.
    pub fn count_chars(self, text: &[u8]) -> usize {
        let (mut at, mut count) = (0, 0);
        while at < text.len() {
            at += self.width(text, at);
            count += 1;
        }
        count
    }

    /// How far a scanner moves from `at` so as not to take part of a character for ASCII.
    pub(super) fn stride(self, text: &[u8], at: usize) -> usize {
        match self {
            Self::Utf8 | Self::SingleByte => 1,
            _ => self.width(text, at),
        }
    }

    /// The length of the character that starts at `at`. It may reach past a truncated text.
    fn width(self, text: &[u8], at: usize) -> usize {
        let Some(&first @ 0x80..) = text.get(at) else { return 1 };
        match (self, first) {
            (Self::Utf8, 0xC0..=0xDF) | (Self::Mule, 0x81..=0x8D) => 2,
            (Self::Utf8, 0xE0..=0xEF) | (Self::Mule, 0x90..=0x9B) => 3,
            (Self::Utf8, 0xF0..=0xF7) | (Self::Mule, 0x9C..=0x9D) => 4,
            (Self::Utf8 | Self::Mule | Self::SingleByte, _) | (Self::ShiftJis, 0xA1..=0xDF) => 1,
            (Self::Euc | Self::EucTw, 0x8F) => 3,
            (Self::EucTw, 0x8E) => 4,
            (Self::Gb18030, _) if text.get(at + 1).is_some_and(u8::is_ascii_digit) => 4,
            _ => 2,
        }
    }
}

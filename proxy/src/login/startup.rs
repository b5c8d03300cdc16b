//! Reads a startup packet as PostgreSQL does, and decides whether this node takes such a login.

use super::failure::Failure;

/// PostgreSQL cuts role and database names to this many bytes before it looks them up.
const MAX_NAME_SIZE: usize = 63;
/// A process id and a secret of 4 bytes (protocol 3.0) to 256 (protocol 3.2).
const CANCEL_KEY_SIZES: std::ops::RangeInclusive<usize> = 8..=260;
/// Roles whose names start with this belong to the node.
const RESERVED_PREFIX: &[u8] = b"chorus";

pub const CANCEL_REQUEST: [u8; 4] = request_code(5678);
pub const TLS_REQUEST: [u8; 4] = request_code(5679);
pub const GSS_REQUEST: [u8; 4] = request_code(5680);

/// Requests pose as minor versions of protocol 1234.
const fn request_code(minor: u32) -> [u8; 4] {
    ((1234 << 16) | minor).to_be_bytes()
}

/// Puts the length before a packet's `parts`, which are small.
pub fn packet(parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let length = u32::try_from(body.len() + 4).unwrap_or(u32::MAX);
    [&length.to_be_bytes(), body.as_slice()].concat()
}

/// What a connection may open with.
pub enum Packet {
    TlsRequest,
    GssRequest,
    Cancel { key: Vec<u8> },
    Startup(Startup),
}

impl Packet {
    /// Parses what follows a packet's length.
    pub fn parse(body: &[u8]) -> Result<Self, Failure> {
        let bad_length = || Failure::protocol("invalid length of startup packet");
        let (&code, rest) = body.split_first_chunk::<4>().ok_or_else(bad_length)?;
        match code {
            TLS_REQUEST if rest.is_empty() => Ok(Self::TlsRequest),
            GSS_REQUEST if rest.is_empty() => Ok(Self::GssRequest),
            CANCEL_REQUEST if CANCEL_KEY_SIZES.contains(&rest.len()) => {
                Ok(Self::Cancel { key: rest.to_vec() })
            }
            TLS_REQUEST | GSS_REQUEST | CANCEL_REQUEST => Err(bad_length()),
            // The server negotiates the minor version.
            [0, 3, _, _] => Startup::parse(rest, packet(&[body])).map(Self::Startup),
            [a, b, c, d] => Err(Failure::fatal(
                "0A000",
                format!(
                    "unsupported frontend protocol {}.{}: this node supports protocol 3",
                    u16::from_be_bytes([a, b]),
                    u16::from_be_bytes([c, d])
                ),
            )),
        }
    }
}

/// A request to log in. Names are the bytes that the server will look up.
pub struct Startup {
    pub user: Vec<u8>,
    database: Vec<u8>,
    replication: bool,
    /// The whole packet, which goes to the server unchanged.
    pub packet: Vec<u8>,
}

impl Startup {
    fn parse(mut fields: &[u8], packet: Vec<u8>) -> Result<Self, Failure> {
        let bad_layout =
            || Failure::protocol("invalid startup packet layout: expected terminator as last byte");
        let (mut user, mut database, mut replication) = (&[][..], &[][..], false);
        loop {
            let name = take_string(&mut fields).ok_or_else(bad_layout)?;
            if name.is_empty() {
                break;
            }
            let value = take_string(&mut fields).ok_or_else(bad_layout)?;
            match name {
                // Of repeated names the server takes the last.
                b"user" => user = value,
                b"database" => database = value,
                // Here, though, a later `false` undoes only part of an earlier `database`.
                b"replication" => replication |= !is_false(value),
                _ => {}
            }
        }
        if !fields.is_empty() {
            return Err(bad_layout());
        }
        if user.is_empty() {
            let message = "no PostgreSQL user name specified in startup packet";
            return Err(Failure::fatal("28000", message));
        }
        let database = if database.is_empty() { user } else { database };
        Ok(Self { user: cut(user).to_vec(), database: cut(database).to_vec(), replication, packet })
    }

    /// Refuses logins that would get around replication, on a node that serves `database`.
    pub fn check(&self, database: &str) -> Result<(), Failure> {
        if self.replication {
            return Err(Failure::hinted(
                "0A000",
                "replication connections are not supported through pgchorus",
                "Connect to the node's PostgreSQL server directly.",
            ));
        }
        if self.user.starts_with(RESERVED_PREFIX) {
            return Err(Failure::hinted(
                "28000",
                format!("role \"{}\" is not permitted to log in", shown(&self.user)),
                "Role names that start with \"chorus\" are reserved for pgchorus.",
            ));
        }
        if self.database != cut(database.as_bytes()) {
            return Err(Failure::hinted(
                "3D000",
                format!("database \"{}\" is not served by pgchorus", shown(&self.database)),
                format!("This node serves only the database \"{database}\"."),
            ));
        }
        Ok(())
    }
}

/// Takes a string and its terminator from the front of `bytes`.
pub fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (string, rest) = bytes.split_at(memchr::memchr(0, bytes)?);
    *bytes = rest.get(1..)?;
    Some(string)
}

/// A name for a message: its encoding is unknown, and clients print it to terminals and logs.
pub fn shown(name: &[u8]) -> String {
    String::from_utf8_lossy(name).replace(char::is_control, "?")
}

fn cut(name: &[u8]) -> &[u8] {
    name.get(..MAX_NAME_SIZE).unwrap_or(name)
}

/// Whether PostgreSQL reads `value` as false: it takes any unambiguous prefix, in any case.
fn is_false(value: &[u8]) -> bool {
    let value = value.to_ascii_lowercase();
    let words: [&[u8]; 4] = [b"false", b"no", b"off", b"0"];
    !matches!(value.as_slice(), b"" | b"o") && words.iter().any(|word| word.starts_with(&value))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// The SQLSTATE that `body` is refused with by a node that serves `database`.
    fn verdict(database: &str, body: &[u8]) -> &'static str {
        let checked = Packet::parse(body).and_then(|packet| match packet {
            Packet::Startup(startup) => startup.check(database),
            _ => Ok(()),
        });
        match checked {
            Ok(()) => "ok",
            Err(Failure::Refused(error)) => error.code(),
            Err(_) => panic!("a bad packet must be answered"),
        }
    }

    /// `|` stands for a terminator.
    fn startup(fields: &[u8]) -> Vec<u8> {
        let fields = fields.iter().map(|&byte| if byte == b'|' { 0 } else { byte });
        [0, 3, 0, 0].into_iter().chain(fields).collect()
    }

    #[test]
    fn parameters_are_read_as_the_server_reads_them() {
        let cases: &[(&[u8], &str)] = &[
            (b"user|ann|database|app||", "ok"),
            (b"user|app||", "ok"),
            (b"user|app|database|||", "ok"),
            (b"user|j\xfcrgen|database|app|application_name|\xff||", "ok"),
            (b"user|ann||", "3D000"),
            (b"user|ann|database|App||", "3D000"),
            (b"user|ann|database|app|database|other||", "3D000"),
            (b"user|ann|database|app|database|||", "3D000"),
            (b"user|ann|database|other|database|app||", "ok"),
            (b"user|chorus_applier|database|app||", "28000"),
            (b"user|ann|database|app|user|chorus||", "28000"),
            (b"database|app||", "28000"),
            (b"user|ann|user||database|app||", "28000"),
            (b"user|app|replication|database|replication|off||", "0A000"),
            (b"user|app|replication|off|replication|on||", "0A000"),
            (b"", "08P01"),
            (b"user|app|", "08P01"),
            (b"user|app|options||", "08P01"),
            (b"user|app||database|other||", "08P01"),
        ];
        for (fields, expected) in cases {
            assert_eq!(verdict("app", &startup(fields)), *expected, "{}", fields.escape_ascii());
        }
    }

    #[test]
    fn only_a_false_replication_parameter_passes() {
        let check = |value: &str| {
            verdict("app", &startup(format!("user|app|replication|{value}||").as_bytes()))
        };
        for value in ["false", "F", "fal", "n", "NO", "of", "oFF", "0"] {
            assert_eq!(check(value), "ok", "{value}");
        }
        for value in ["database", "true", "T", "y", "yes", "On", "1", "o", "", "00", "none"] {
            assert_eq!(check(value), "0A000", "{value}");
        }
    }

    #[test]
    fn long_names_are_compared_as_cut() {
        let served = "d".repeat(MAX_NAME_SIZE);
        let login = |name: &str| startup(format!("user|ann|database|{name}||").as_bytes());
        assert_eq!(verdict(&served, &login(&format!("{served}tail"))), "ok");
        assert_eq!(verdict(&served[1..], &login(&served)), "3D000");
    }

    #[test]
    fn codes_and_lengths_are_checked() {
        let cancel = |size| [CANCEL_REQUEST.to_vec(), vec![7; size]].concat();
        for (size, expected) in [(7, "08P01"), (8, "ok"), (260, "ok"), (261, "08P01")] {
            assert_eq!(verdict("app", &cancel(size)), expected, "{size}");
        }
        assert_eq!(verdict("app", &[TLS_REQUEST, [0; 4]].concat()), "08P01");
        assert_eq!(verdict("app", b"\0\x02\0\0user\0app\0\0"), "0A000");
        assert_eq!(verdict("app", b"\0\x04\0\0user\0app\0\0"), "0A000");
        assert_eq!(verdict("app", b"\0\x03\0\x02user\0app\0\0"), "ok");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_packet_cut_short_is_a_protocol_error(
            fields in prop::collection::vec(("[a-z]{1,8}", "[a-z]{0,8}"), 0..4),
            end in any::<prop::sample::Index>(),
        ) {
            let fields: String = fields.iter().map(|(k, v)| format!("x{k}|{v}|")).collect();
            let whole = startup(format!("user|app|{fields}|").as_bytes());
            prop_assert_eq!(verdict("app", &whole), "ok");
            prop_assert_eq!(verdict("app", &whole[..end.index(whole.len())]), "08P01");
        }
    }
}

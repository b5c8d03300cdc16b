//! Joins a client's SCRAM exchange (RFC 5802) to a second one with the server.
//!
//! Channel binding ties an exchange to one TLS connection, so it cannot be relayed. But a client's
//! proof and its role's stored verifier together yield the ClientKey, which makes a proof for any
//! exchange. The bridge never judges a password: a wrong one yields a wrong key, which PostgreSQL
//! refuses, logs and delays as usual. The salt is PostgreSQL's too, so an unknown role looks as it
//! does there.
//!
//! The types here hold secrets, and so have no `Debug`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use ring::{digest, hmac};
use x509_cert::Certificate;
use x509_cert::der::Decode;

use super::failure::Failure;

pub const PLAIN: &str = "SCRAM-SHA-256";
const PLUS: &str = "SCRAM-SHA-256-PLUS";
const BINDING_FLAG: &[u8] = b"p=tls-server-end-point";
/// The node's exchange with the server has no binding: it has verified the server's certificate.
const UNBOUND_HEADER: &str = "n,,";

type Key = [u8; 32];

/// What to offer a client.
pub fn mechanisms(binding: Option<&[u8]>) -> &'static [&'static str] {
    if binding.is_some() { &[PLUS, PLAIN] } else { &[PLAIN] }
}

/// A certificate's `tls-server-end-point` binding (RFC 5929); `None` if its signature algorithm
/// names no hash, as with Ed25519.
pub fn binding(certificate: &[u8]) -> Option<Vec<u8>> {
    let algorithm = Certificate::from_der(certificate).ok()?.signature_algorithm.oid;
    let hash = match algorithm.arcs().collect::<Vec<_>>().as_slice() {
        // RSA and ECDSA. MD5 and SHA-1 are replaced by SHA-256.
        [1, 2, 840, 113_549, 1, 1, 4 | 5 | 11]
        | [1, 2, 840, 10_045, 4, 1]
        | [1, 2, 840, 10_045, 4, 3, 2] => &digest::SHA256,
        [1, 2, 840, 113_549, 1, 1, 12] | [1, 2, 840, 10_045, 4, 3, 3] => &digest::SHA384,
        [1, 2, 840, 113_549, 1, 1, 13] | [1, 2, 840, 10_045, 4, 3, 4] => &digest::SHA512,
        _ => return None,
    };
    Some(digest::digest(hash, certificate).as_ref().to_vec())
}

/// What PostgreSQL stores for a role's password.
pub struct Verifier {
    stored_key: Key,
    server_key: Key,
}

impl Verifier {
    /// Reads `SCRAM-SHA-256$iterations:salt$StoredKey:ServerKey`.
    pub fn parse(stored: &str) -> Option<Self> {
        let (_, keys) = stored.strip_prefix("SCRAM-SHA-256$")?.split_once('$')?;
        let (stored_key, server_key) = keys.split_once(':')?;
        Some(Self { stored_key: decode_key(stored_key)?, server_key: decode_key(server_key)? })
    }

    /// Stands in for a role that has none, and matches no password.
    pub fn random() -> Self {
        Self { stored_key: rand::random(), server_key: rand::random() }
    }
}

/// One of the two exchanges.
struct Leg {
    /// What the final message's `c=` must encode.
    channel: Vec<u8>,
    nonce: Vec<u8>,
    /// The messages so far, joined as they are signed.
    transcript: Vec<u8>,
}

impl Leg {
    fn record(&mut self, message: &[u8]) {
        self.transcript.push(b',');
        self.transcript.extend_from_slice(message);
    }

    fn sign(&self, key: &Key) -> hmac::Tag {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), &self.transcript)
    }

    /// Turns a ClientKey into this exchange's proof, and the other way round.
    fn mask(&self, mut key: Key, verifier: &Verifier) -> Key {
        let signature = self.sign(&verifier.stored_key);
        key.iter_mut().zip(signature.as_ref()).for_each(|(byte, mask)| *byte ^= mask);
        key
    }
}

/// Both exchanges. Each step takes a message from one side and returns the next for the other.
pub struct Bridge {
    client: Leg,
    server: Leg,
}

impl Bridge {
    /// From the client's first message to the node's.
    pub fn start(
        mechanism: &[u8],
        first: &[u8],
        binding: Option<&[u8]>,
    ) -> Result<(Self, Vec<u8>), Failure> {
        let mut parts = first.splitn(3, |&byte| byte == b',');
        let (Some(flag), Some(b""), Some(bare)) = (parts.next(), parts.next(), parts.next()) else {
            return Err(malformed());
        };
        let channel = [flag, b",,", chosen_binding(mechanism, flag, binding)?].concat();
        // As in PostgreSQL, the name is ignored: the startup packet's counts.
        let [_name, nonce] = attributes(bare, [b'n', b'r']).ok_or_else(malformed)?;
        if !nonce.iter().all(u8::is_ascii_graphic) {
            return Err(malformed());
        }
        let client =
            Leg { channel, nonce: [nonce, &random_nonce()].concat(), transcript: bare.to_vec() };

        let nonce = random_nonce();
        let transcript = [b"n=,r=", nonce.as_slice()].concat();
        let first = [UNBOUND_HEADER.as_bytes(), &transcript].concat();
        let server = Leg { channel: UNBOUND_HEADER.into(), nonce, transcript };
        Ok((Self { client, server }, first))
    }

    /// From the server's challenge to the client's.
    pub fn challenge(mut self, challenge: &[u8]) -> Result<(Self, Vec<u8>), Failure> {
        let [nonce, salt, iterations] = attributes(challenge, [b'r', b's', b'i'])
            .filter(|[nonce, ..]| nonce.starts_with(&self.server.nonce))
            .ok_or_else(|| Failure::unexpected("the server's SCRAM challenge is malformed"))?;
        self.server.nonce = nonce.to_vec();
        self.server.record(challenge);
        let challenge = [b"r=", &self.client.nonce[..], b",s=", salt, b",i=", iterations].concat();
        self.client.record(&challenge);
        Ok((self, challenge))
    }

    /// From the client's proof to the node's.
    pub fn prove(mut self, last: &[u8], verifier: &Verifier) -> Result<(Proven, Vec<u8>), Failure> {
        let (signed, proof) = last.split_at(memchr::memrchr(b',', last).ok_or_else(malformed)?);
        let proof = proof.strip_prefix(b",p=").and_then(decode_key).ok_or_else(malformed)?;
        let [channel, nonce] = attributes(signed, [b'c', b'r']).ok_or_else(malformed)?;
        if channel != BASE64.encode(&self.client.channel).as_bytes() {
            return Err(Failure::fatal("28000", "SCRAM channel binding check failed"));
        }
        if nonce != self.client.nonce {
            return Err(Failure::protocol("invalid SCRAM response: the nonce does not match"));
        }
        self.client.record(signed);
        let client_key = self.client.mask(proof, verifier);

        let channel = BASE64.encode(&self.server.channel);
        let signed = [b"c=", channel.as_bytes(), b",r=", &self.server.nonce].concat();
        self.server.record(&signed);
        let proof = BASE64.encode(self.server.mask(client_key, verifier));
        let last = [&signed[..], b",p=", proof.as_bytes()].concat();
        Ok((Proven { bridge: self, server_key: verifier.server_key }, last))
    }
}

/// A bridge that awaits the server's verdict.
pub struct Proven {
    bridge: Bridge,
    server_key: Key,
}

impl Proven {
    /// From the server's signature to the node's.
    pub fn finish(self, last: &[u8]) -> Result<Vec<u8>, Failure> {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &self.server_key);
        attributes(last, [b'v'])
            .and_then(|[signature]| decode_key(signature))
            .and_then(|signed| hmac::verify(&key, &self.bridge.server.transcript, &signed).ok())
            .ok_or_else(|| Failure::unexpected("the server's SCRAM signature is wrong"))?;
        Ok(format!("v={}", BASE64.encode(self.bridge.client.sign(&self.server_key))).into_bytes())
    }
}

/// The binding that the client's choice commits it to; empty if none.
fn chosen_binding<'a>(
    mechanism: &[u8],
    flag: &[u8],
    offered: Option<&'a [u8]>,
) -> Result<&'a [u8], Failure> {
    match (str::from_utf8(mechanism), flag, offered) {
        (Ok(PLUS), BINDING_FLAG, Some(binding)) => Ok(binding),
        (Ok(PLAIN), b"n", _) | (Ok(PLAIN), b"y", None) => Ok(&[]),
        // The client would have bound the channel, but saw no offer: someone removed it.
        (Ok(PLAIN), b"y", Some(_)) => {
            Err(Failure::fatal("28000", "SCRAM channel binding negotiation error"))
        }
        _ => Err(Failure::protocol("client selected an invalid SASL mechanism or channel binding")),
    }
}

/// The values of a message's first attributes, which must have these names. Extensions may follow.
fn attributes<const N: usize>(message: &[u8], names: [u8; N]) -> Option<[&[u8]; N]> {
    let pairs = message.split(|&byte| byte == b',').zip(names);
    let values: Option<Vec<_>> =
        pairs.map(|(pair, name)| pair.strip_prefix(&[name, b'='])).collect();
    values?.try_into().ok()
}

fn decode_key(text: impl AsRef<[u8]>) -> Option<Key> {
    BASE64.decode(text).ok()?.try_into().ok()
}

fn random_nonce() -> Vec<u8> {
    BASE64.encode(rand::random::<[u8; 18]>()).into_bytes()
}

fn malformed() -> Failure {
    Failure::protocol("malformed SCRAM message")
}

//! Carries authentication between a client and PostgreSQL, which alone decides who gets in.

use super::Host;
use super::client::Client;
use super::failure::Failure;
use super::scram::{self, Bridge, Verifier};
use super::server::Server;
use super::startup::take_string;
use crate::wire::frame::Frame;
use crate::wire::messages;

const OK: u32 = 0;
const CLEARTEXT: u32 = 3;
const MD5: u32 = 5;
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;

/// PostgreSQL's consent to a login, which the client has not seen yet.
pub struct Consent {
    pub message: Frame,
    /// Whether the client had to prove who it is.
    pub challenged: bool,
}

/// The authentication of one login.
pub struct Exchange<'a, H> {
    pub client: &'a mut Client,
    pub server: &'a mut Server,
    pub host: &'a H,
    pub user: &'a [u8],
    /// What binds SCRAM to the certificate that clients see, if anything can.
    pub binding: Option<&'a [u8]>,
}

/// An Authentication message from the server.
struct Step {
    code: u32,
    frame: Frame,
}

impl Step {
    fn data(&self) -> &[u8] {
        self.frame.body().get(4..).unwrap_or_default()
    }
}

impl<H: Host> Exchange<'_, H> {
    pub async fn run(mut self) -> Result<Consent, Failure> {
        let mut challenged = false;
        loop {
            let step = self.next_step().await?;
            match step.code {
                OK => return Ok(Consent { message: step.frame, challenged }),
                CLEARTEXT | MD5 | SASL_CONTINUE => self.relay(&step.frame).await?,
                SASL => self.start_sasl(step.data()).await?,
                SASL_FINAL => self.client.send(step.frame.bytes()).await?,
                _ => {
                    return Err(Failure::hinted(
                        "28000",
                        "PostgreSQL asks for an authentication method that pgchorus cannot relay",
                        "Use scram-sha-256 in pg_hba.conf for connections from the node.",
                    ));
                }
            }
            challenged = true;
        }
    }

    /// Passes on notices and version negotiation until the server takes a step or refuses.
    async fn next_step(&mut self) -> Result<Step, Failure> {
        loop {
            let frame = self.server.read().await?;
            match (frame.tag(), frame.body().first_chunk()) {
                (b'R', Some(&code)) => return Ok(Step { code: u32::from_be_bytes(code), frame }),
                (b'E', _) => return Err(Failure::Rejected(frame)),
                (b'N' | b'v', _) => self.client.send(frame.bytes()).await?,
                _ => return Err(Failure::unexpected("the server sent an unexpected message")),
            }
        }
    }

    async fn ask_client(&mut self, challenge: &Frame) -> Result<Frame, Failure> {
        self.client.send(challenge.bytes()).await?;
        self.client.read_password().await
    }

    async fn ask_server(&mut self, response: &Frame, expected: u32) -> Result<Step, Failure> {
        self.server.send(response.bytes()).await?;
        let step = self.next_step().await?;
        if step.code == expected {
            Ok(step)
        } else {
            Err(Failure::unexpected("the server broke off a SCRAM exchange"))
        }
    }

    async fn relay(&mut self, challenge: &Frame) -> Result<(), Failure> {
        let response = self.ask_client(challenge).await?;
        self.server.send(response.bytes()).await
    }

    async fn start_sasl(&mut self, mut offer: &[u8]) -> Result<(), Failure> {
        // A binding to the server's certificate is of no use to a client that never sees it.
        let offer: Vec<&str> = std::iter::from_fn(|| take_string(&mut offer))
            .filter_map(|mechanism| str::from_utf8(mechanism).ok())
            .filter(|mechanism| !mechanism.is_empty() && !mechanism.ends_with("-PLUS"))
            .collect();
        match str::from_utf8(self.user) {
            Ok(role) if self.client.is_tls() && offer.contains(&scram::PLAIN) => {
                self.bridge_scram(role).await
            }
            _ => self.relay(&messages::sasl_offer(&offer)).await,
        }
    }

    /// Runs one SCRAM exchange with the client and another with the server, in step.
    async fn bridge_scram(&mut self, role: &str) -> Result<(), Failure> {
        let offer = messages::sasl_offer(scram::mechanisms(self.binding));
        let response = self.ask_client(&offer).await?;
        let (mechanism, first) = initial_response(response.body())
            .ok_or_else(|| Failure::protocol("malformed SASL initial response"))?;
        let (bridge, first) = Bridge::start(mechanism, first, self.binding)?;

        let first = messages::sasl_initial_response(scram::PLAIN, &first);
        let step = self.ask_server(&first, SASL_CONTINUE).await?;
        let (bridge, challenge) = bridge.challenge(step.data())?;

        let response = self.ask_client(&messages::sasl_continue(&challenge)).await?;
        let stored = self.host.verifier(role).await;
        let verifier = stored.as_deref().and_then(Verifier::parse).unwrap_or_else(Verifier::random);
        let (bridge, proof) = bridge.prove(response.body(), &verifier)?;

        let step = self.ask_server(&messages::sasl_response(&proof), SASL_FINAL).await?;
        self.client.send(messages::sasl_final(&bridge.finish(step.data())?).bytes()).await
    }
}

/// Splits a SASLInitialResponse into its mechanism and its data.
fn initial_response(mut body: &[u8]) -> Option<(&[u8], &[u8])> {
    let mechanism = take_string(&mut body)?;
    let (&length, data) = body.split_first_chunk()?;
    (usize::try_from(i32::from_be_bytes(length)) == Ok(data.len())).then_some((mechanism, data))
}

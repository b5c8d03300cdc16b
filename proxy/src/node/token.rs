//! The text of `chorus.position`, which `chorus.after` takes on any node of the same cluster.
//!
//! A token is `1-CLUSTER-EPOCH-POSITION-CHECKSUM`, in hexadecimal. The epoch counts promotions, each
//! of which may have dropped the end of the history before it.

use protocols::Position;
use xxhash_rust::xxh3::xxh3_64;

use super::Node;
use crate::membership::Notes;

const VERSION: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("must be a value of chorus.position, unchanged")]
    Malformed,
    #[error("has a token from a later release of pgchorus")]
    Version,
    #[error("has a token of another cluster")]
    Foreign,
    #[error("has a token for commits that a promotion of the sequencer may have lost")]
    Lost,
    #[error("has a token from after a promotion that this node has not heard of")]
    Unheard,
}

/// The history that a node's positions are places in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Lineage {
    cluster: u64,
    epoch: u64,
}

impl Lineage {
    pub fn new(cluster: &str, fingerprint: [u8; 16], epoch: u64) -> Self {
        Self { cluster: xxh3_64(&[cluster.as_bytes(), &fingerprint].concat()), epoch }
    }

    pub fn write(self, position: Position) -> String {
        let text = format!("{VERSION}-{:x}-{:x}-{:x}", self.cluster, self.epoch, position.raw());
        format!("{text}-{:08x}", crc32fast::hash(text.as_bytes()))
    }

    /// `inherited` tells where the history before the latest promotion ends.
    fn read(
        self,
        token: &str,
        inherited: impl FnOnce() -> Option<Position>,
    ) -> Result<Position, TokenError> {
        let (text, checksum) = token.rsplit_once('-').ok_or(TokenError::Malformed)?;
        if checksum != format!("{:08x}", crc32fast::hash(text.as_bytes())) {
            return Err(TokenError::Malformed);
        }
        let fields: Vec<_> = text.split('-').map(|it| u64::from_str_radix(it, 16).ok()).collect();
        let (cluster, epoch, position) = match fields[..] {
            [Some(VERSION), Some(cluster), Some(epoch), Some(position)] => {
                (cluster, epoch, Position::from_raw(position))
            }
            [Some(version), ..] if version > VERSION => return Err(TokenError::Version),
            _ => return Err(TokenError::Malformed),
        };
        match self.epoch.checked_sub(epoch) {
            _ if cluster != self.cluster => Err(TokenError::Foreign),
            Some(0) => Ok(position),
            Some(1) if Some(position) <= inherited() => Ok(position),
            Some(_) => Err(TokenError::Lost),
            None => Err(TokenError::Unheard),
        }
    }
}

impl Node {
    pub fn token(&self, position: Position) -> String {
        self.lineage.write(position)
    }

    pub fn read_token(&self, token: &str) -> Result<Position, TokenError> {
        self.lineage.read(token, || {
            let appointment = Notes::of(&self.config).appointment().ok()??;
            appointment.from.filter(|_| appointment.epoch == self.lineage.epoch)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const AT: Position = Position::from_raw(300);

    fn lineage(cluster: &str, epoch: u64) -> Lineage {
        Lineage::new(cluster, [7; 16], epoch)
    }

    #[test]
    fn a_token_that_is_cut_or_changed_is_refused() {
        let (ours, token) = (lineage("shop", 0), lineage("shop", 0).write(AT));
        assert_eq!(ours.read(&token, || None), Ok(AT));
        for length in 0..token.len() {
            assert_eq!(ours.read(&token[..length], || None), Err(TokenError::Malformed));
        }
        assert_eq!(
            ours.read(&token.replace("-12c-", "-12b-"), || None),
            Err(TokenError::Malformed)
        );
        assert_eq!(lineage("other", 0).read(&token, || None), Err(TokenError::Foreign));
        let later = format!("2-anything-{:08x}", crc32fast::hash(b"2-anything"));
        assert_eq!(ours.read(&later, || None), Err(TokenError::Version));
    }

    #[test]
    fn a_token_outlives_a_promotion_that_kept_its_commits() {
        let token = lineage("shop", 1).write(AT);
        let read =
            |epoch, end| lineage("shop", epoch).read(&token, || Some(Position::from_raw(end)));
        assert_eq!(read(2, 300), Ok(AT));
        assert_eq!(read(2, 299), Err(TokenError::Lost));
        assert_eq!(read(3, 300), Err(TokenError::Lost));
        assert_eq!(read(0, 300), Err(TokenError::Unheard));
    }
}

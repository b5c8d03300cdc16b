//! The channels that this node's sessions listen on, and those that other nodes want to hear.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

/// The most channels that one node's sessions hear from other nodes.
pub const MAX_CHANNELS: usize = 10_000;
/// The most that other nodes can want: all of the largest cluster's.
const MAX_WANTED: usize = 16 * MAX_CHANNELS;
/// PostgreSQL's longest name, in characters at most.
const MAX_NAME: usize = 63;
/// How long a channel is forwarded after another node last asked for it.
const EXPIRY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Channels {
    local: HashMap<String, Local>,
    /// Each with the time at which it was last asked for.
    wanted: HashMap<String, Instant>,
    /// Rises when `wanted` gains or loses a channel.
    pub edition: u64,
}

#[derive(Default)]
struct Local {
    sessions: usize,
    is_announced: bool,
}

impl Channels {
    pub fn is_empty(&self) -> bool {
        self.local.is_empty() && self.wanted.is_empty()
    }

    /// Returns false if there is no room for it.
    pub fn subscribe(&mut self, channel: &str) -> bool {
        let has_room = self.local.len() < MAX_CHANNELS || self.has_listener(channel);
        if has_room {
            self.local.entry(channel.to_owned()).or_default().sessions += 1;
        }
        has_room
    }

    pub fn unsubscribe(&mut self, channel: &str) {
        match self.local.get_mut(channel) {
            Some(local) if local.sessions > 1 => local.sessions -= 1,
            _ => _ = self.local.remove(channel),
        }
    }

    pub fn has_listener(&self, channel: &str) -> bool {
        self.local.contains_key(channel)
    }

    pub fn has_listeners(&self) -> bool {
        !self.local.is_empty()
    }

    pub fn local(&self) -> Vec<String> {
        self.local.keys().cloned().collect()
    }

    pub fn unannounced(&self) -> Vec<String> {
        self.local.iter().filter(|it| !it.1.is_announced).map(|it| it.0.clone()).collect()
    }

    pub fn note_announced(&mut self, channels: &[String]) {
        for channel in channels {
            self.local.get_mut(channel).into_iter().for_each(|local| local.is_announced = true);
        }
    }

    pub fn wanted(&self) -> HashSet<String> {
        self.wanted.keys().cloned().collect()
    }

    /// Takes in another node's channels. Returns whether any is new.
    pub fn want(&mut self, channels: Vec<String>, now: Instant) -> bool {
        let before = self.wanted.len();
        for channel in channels {
            let is_name =
                (1..=MAX_NAME).contains(&channel.chars().count()) && !channel.contains('\0');
            if is_name && (self.wanted.len() < MAX_WANTED || self.wanted.contains_key(&channel)) {
                self.wanted.insert(channel, now);
            }
        }
        self.has_changed_from(before)
    }

    /// Returns whether any channel has expired.
    pub fn expire(&mut self, now: Instant) -> bool {
        let before = self.wanted.len();
        self.wanted.retain(|_, asked| now < *asked + EXPIRY);
        self.has_changed_from(before)
    }

    fn has_changed_from(&mut self, count: usize) -> bool {
        let has_changed = self.wanted.len() != count;
        self.edition += u64::from(has_changed);
        has_changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wanted_channel_expires_unless_it_is_asked_for_again() {
        let (mut channels, start) = (Channels::default(), Instant::now());
        let names = ["a", "b", "", "nul\0", &"x".repeat(64)].map(String::from);
        assert!(channels.want(names.to_vec(), start));
        assert_eq!(channels.wanted().len(), 2);
        assert!(!channels.want(vec!["a".into()], start + EXPIRY / 2));
        assert!(channels.expire(start + EXPIRY));
        assert_eq!((channels.wanted(), channels.edition), (["a".to_owned()].into(), 2));
    }

    #[test]
    fn a_local_channel_lasts_until_its_last_listener_leaves() {
        let mut channels = Channels::default();
        assert!((0..MAX_CHANNELS).all(|number| channels.subscribe(&number.to_string())));
        assert!(!channels.subscribe("one too many") && channels.subscribe("0"));
        channels.unsubscribe("0");
        assert!(channels.has_listener("0"));
        channels.unsubscribe("0");
        assert!(!channels.has_listener("0"));
    }
}

//! The list of members, and the rules for changing it.

use protocols::NodeId;
use serde::{Deserialize, Serialize};

use super::Appointment;
use crate::config::{Config, MAX_NODES, Member, Protocol, parse_name, split_address};

/// Stored in every database, and changed by a writeset. Until then the configuration is the roster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// Counts the changes.
    pub edition: u64,
    pub members: Vec<Member>,
    /// Members that are giving up their votes, on their way to being removed.
    pub leaving: Vec<NodeId>,
    /// These names never return, because their certificates stay valid.
    pub removed: Vec<String>,
}

impl Roster {
    pub fn read(config: &Config, stored: Option<&str>) -> Result<Self, sql_triggers::Error> {
        match stored {
            None => {
                let (edition, leaving, removed) = Default::default();
                Ok(Self { edition, members: config.nodes.clone(), leaving, removed })
            }
            Some(json) => {
                serde_json::from_str(json).map_err(|_| sql_triggers::Error::Malformed("roster"))
            }
        }
    }

    pub fn has_removed(&self, name: &str) -> bool {
        self.removed.iter().any(|removed| removed == name)
    }

    /// The configuration as it is in force. Addresses in the file win, since each node may reach
    /// another by a way of its own.
    pub fn applied_to(&self, file: &Config, appointment: Option<&Appointment>) -> Config {
        let mut config = Config { nodes: self.members.clone(), ..file.clone() };
        // A node that was away can hear of a sequencer before it hears that it joined.
        if let Some(Appointment { sequencer, .. }) = appointment {
            config.sequencer = sequencer.id;
            if !config.nodes.contains(sequencer) {
                config.nodes.retain(|node| node.id != sequencer.id);
                config.nodes.push(sequencer.clone());
            }
        }
        for node in &mut config.nodes {
            if let Some(listed) = file.nodes.iter().find(|listed| listed.name == node.name) {
                node.address.clone_from(&listed.address);
            }
        }
        // Where voters elect a leader, `sequencer` only says which site they are in.
        if let Some(named) = file.nodes.iter().find(|node| node.id == file.sequencer)
            && file.protocol != Protocol::Seq
            && self.has_removed(&named.name)
            && let Some(neighbour) = config.nodes.iter().find(|node| node.site == named.site)
        {
            config.sequencer = neighbour.id;
        }
        config
    }

    /// Returns whether that is a change.
    pub fn admit(&mut self, node: &Member) -> Result<bool, String> {
        let Member { name, id, address, .. } = node;
        parse_name(name).map_err(|rule| format!("the name {rule}"))?;
        split_address(address).map_err(|rule| format!("the address {rule}"))?;
        if !(1..=MAX_NODES).contains(&id.0) {
            return Err(format!("a node's id must be from 1 to {MAX_NODES}"));
        }
        if self.members.iter().any(|member| member.name == *name && member.id == *id) {
            return Ok(false);
        }
        let clashes = |it: &&Member| it.name == *name || it.id == *id || it.address == *address;
        if let Some(other) = self.members.iter().find(clashes) {
            return Err(format!(
                "the member {} has id {} and address {}; give the new node a name, an id and an \
                 address of its own, or remove that member first",
                other.name, other.id, other.address
            ));
        }
        self.members.push(node.clone());
        self.edition += 1;
        Ok(true)
    }

    /// The first step in removing a voter. The others need its vote to do without it, so it must
    /// stay a member until they have. Returns whether that is a change.
    pub fn unseat(&mut self, name: &str, config: &Config) -> Result<bool, String> {
        let Some(leaver) = self.leaver(name, config)? else { return Ok(false) };
        let id = leaver.id;
        if config.protocol == Protocol::Seq
            || !is_main(leaver, config)
            || self.leaving.contains(&id)
        {
            return Ok(false);
        }
        self.leaving.push(id);
        self.edition += 1;
        Ok(true)
    }

    /// Returns whether that is a change.
    pub fn remove(&mut self, name: &str, config: &Config) -> Result<bool, String> {
        let Some(&Member { id, .. }) = self.leaver(name, config)? else { return Ok(false) };
        self.members.retain(|member| member.id != id);
        self.leaving.retain(|&leaving| leaving != id);
        self.removed.push(name.to_owned());
        self.edition += 1;
        Ok(true)
    }

    /// The member of that name if it may go, or `None` if it has. `config` is the one in force.
    fn leaver(&self, name: &str, config: &Config) -> Result<Option<&Member>, String> {
        if self.has_removed(name) {
            return Ok(None);
        }
        let Some(leaver) = self.members.iter().find(|member| member.name == name) else {
            let names: Vec<_> = self.members.iter().map(|member| member.name.as_str()).collect();
            return Err(format!("no member is called {name:?}; there are {}", names.join(", ")));
        };
        if config.protocol == Protocol::Seq && leaver.id == config.sequencer {
            return Err(format!(
                "{name} is the sequencer; stop it and run `pgchorus promote` on another node first"
            ));
        }
        let stays = |other: &&Member| *other != leaver && !self.leaving.contains(&other.id);
        if !self.members.iter().filter(stays).any(|other| is_main(other, config)) {
            return Err(format!("{name} is the last node of the main site; join another first"));
        }
        Ok(Some(leaver))
    }
}

/// Whether a node is in the sequencer's site, which under HYBRID is that of the voters.
pub fn is_main(node: &Member, config: &Config) -> bool {
    config.nodes.iter().any(|main| main.id == config.sequencer && main.site == node.site)
}

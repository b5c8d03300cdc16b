//! The voters, over a stand-in for Raft that promises less than Raft does: one list of committed
//! commands, to which a deposed leader's last proposal may still be added, late and more than once.

use pgchorus_protocols::Position;
use pgchorus_protocols::hybrid::{Command, Effect, Reign, Step};
use pgchorus_protocols::seq::Sequencer;
use rand::Rng;

use crate::world::{World, id};

/// A voter that believes it leads.
pub struct Office {
    pub ruling: Option<(Reign, Sequencer)>,
    pub queue: Vec<Step>,
    serial: u64,
    proposal: Option<Proposal>,
}

struct Proposal {
    command: Command,
    /// Its index, once Raft has committed it.
    index: Option<usize>,
}

impl Office {
    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.proposal.is_none()
    }

    pub fn reign(&self) -> Option<Reign> {
        self.ruling.as_ref().map(|(reign, _)| *reign)
    }
}

impl World {
    /// The old leader is not told.
    pub fn elect(&mut self, n: usize) {
        if self.has_majority(n) {
            self.leave_office(n);
            self.leader = Some(n);
            let command = Command::Begin { floor: Position::START };
            let proposal = Some(Proposal { command, index: None });
            self.nodes[n].office =
                Some(Office { ruling: None, queue: Vec::new(), serial: 0, proposal });
        }
    }

    pub fn leave_office(&mut self, n: usize) {
        let proposal = self.nodes[n].office.take().and_then(|office| office.proposal);
        let batch = proposal.filter(|it| matches!(it.command, Command::Batch { .. }));
        self.strays.extend(batch.map(|batch| (n, batch.command)));
        for other in 0..self.nodes.len() {
            if self.nodes[other].wire.as_ref().is_some_and(|wire| wire.leader == n) {
                self.cut(other);
            }
        }
    }

    pub fn commit_stray(&mut self) {
        self.raft.extend(self.strays.pop());
    }

    pub fn govern(&mut self, n: usize) {
        match self.leader {
            Some(leader) if leader == n && self.nodes[n].office.is_some() => self.replicate(n),
            Some(leader) if leader != n && self.has_majority(leader) => {
                if self.nodes[n].office.is_some() && self.rng.random_bool(0.03) {
                    self.leave_office(n);
                }
            }
            _ => self.elect(n),
        }
        while self.has_majority(n) && self.nodes[n].applied < self.raft.len() {
            self.apply(n);
            if self.rng.random_bool(0.1) {
                break;
            }
        }
    }

    fn has_majority(&self, n: usize) -> bool {
        (0..self.voters).filter(|&voter| self.reaches(n, voter)).count() > self.voters / 2
    }

    fn replicate(&mut self, n: usize) {
        let may_commit = self.has_majority(n) && self.rng.random();
        let office = self.nodes[n].office.as_mut().unwrap();
        if let (None, Some(reign), false) =
            (&office.proposal, office.reign(), office.queue.is_empty())
        {
            let steps = std::mem::take(&mut office.queue);
            let command = Command::Batch { reign, serial: office.serial, steps };
            office.serial += 1;
            office.proposal = Some(Proposal { command, index: None });
        }
        if may_commit && let Some(Proposal { command, index: index @ None }) = &mut office.proposal
        {
            *index = Some(self.raft.len());
            self.raft.push((n, command.clone()));
        }
    }

    fn apply(&mut self, n: usize) {
        let index = self.nodes[n].applied;
        self.nodes[n].applied += 1;
        let (proposer, command) = self.raft[index].clone();
        let effect = self.nodes[n].ledger.apply(index as u64, command);
        self.tally.void_batches += usize::from(effect.is_none() && proposer == n);
        if let Some(Effect::Steps(steps)) = effect.clone() {
            for step in steps {
                let Step::Commit(entry, _) = step else { continue };
                self.accept(n, entry);
            }
        }
        let members = (0..self.nodes.len()).map(id);
        let node = &mut self.nodes[n];
        let Some(office) = &mut node.office else { return };
        if office.proposal.take_if(|proposal| proposal.index == Some(index)).is_none() {
            return;
        }
        match (effect, &mut office.ruling) {
            (None, _) => self.leave_office(n),
            (_, Some((_, sequencer))) => sequencer.made_durable(node.ledger.position()),
            (_, ruling) => {
                let sequencer = Sequencer::resume(node.history.clone(), members);
                *ruling = Some((Reign(index as u64), sequencer));
                self.tally.reigns += 1;
            }
        }
        self.route_replies(n);
    }
}

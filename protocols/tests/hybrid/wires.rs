//! Links from nodes to a sequencer, direct or through a relay.

use std::collections::VecDeque;

use pgchorus_protocols::hybrid::{Reign, Route, Step};
use pgchorus_protocols::peer::Payload;
use pgchorus_protocols::seq::{Link, Outgoing, Sequencer};
use pgchorus_protocols::{Reply, Verdict};
use rand::Rng;

use crate::world::{Told, World, id};

pub struct Wire {
    route: Route,
    pub via: usize,
    pub leader: usize,
    reign: Reign,
    link: Link,
    to_relay: VecDeque<Outgoing<()>>,
    to_leader: VecDeque<Outgoing<()>>,
    down: VecDeque<Reply>,
}

impl World {
    pub fn cut(&mut self, n: usize) {
        self.stale.extend(self.nodes[n].wire.take());
        self.nodes[n].follower.disconnected();
    }

    /// Keeps a node's link on its route.
    pub fn connect(&mut self, n: usize) {
        let around = self.surroundings(n);
        let route = around.route(id(n), self.standing(n));
        self.nodes[n].is_relay = n >= self.voters && route.is_some() && route == around.leader();
        if let Some(wire) = &self.nodes[n].wire {
            let is_whole = self.reaches(n, wire.via) && self.reaches(wire.via, wire.leader);
            if is_whole && route.is_none_or(|route| route == wire.route) {
                return;
            }
            self.cut(n);
        }
        let Some(route) = route else { return };
        let via = usize::from(route.via.0);
        let onward = if via < self.voters { Some(route) } else { self.surroundings(via).leader() };
        let Some(leader) = onward.map(|onward| usize::from(onward.via.0)) else { return };
        if !self.reaches(n, via) || !self.reaches(via, leader) {
            return;
        }
        let office = self.nodes[leader].office.as_mut();
        let Some((reign, sequencer)) = office.and_then(|it| it.ruling.as_mut()) else { return };
        let (reign, link, head) = (*reign, sequencer.connect(id(n)), sequencer.head());
        let node = &mut self.nodes[n];
        if !node.follower.enter(reign) {
            self.tally.stale_admissions += 1;
            return;
        }
        node.follower.connected(head);
        let (to_relay, to_leader, down) = Default::default();
        node.wire = Some(Wire { route, via, leader, reign, link, to_relay, to_leader, down });
    }

    /// Outside the main site, takes entries from the log of the node that it is linked to.
    pub fn stream(&mut self, n: usize) {
        let Some(via) = self.nodes[n].wire.as_ref().map(|wire| wire.via) else { return };
        if n < self.voters || !self.reaches(n, via) {
            return;
        }
        for _ in 0..self.rng.random_range(1..8) {
            let Some(entry) = self.nodes[via].log.get(self.nodes[n].log.len()) else { return };
            self.tally.crossings += usize::from(via < self.voters);
            self.accept(n, entry.clone());
        }
    }

    pub fn move_messages(&mut self, n: usize) {
        let Some(mut wire) = self.nodes[n].wire.take() else { return };
        if self.rng.random() {
            wire.to_relay.extend(self.nodes[n].follower.next_outgoing());
        }
        if self.reaches(n, wire.via) && self.reaches(wire.via, wire.leader) {
            self.deliver(&mut wire);
            if let Some(reply) = self.rng.random_bool(0.5).then(|| wire.down.pop_front()).flatten()
            {
                self.hear(n, reply);
            }
        }
        let leader = wire.leader;
        self.nodes[n].wire = Some(wire);
        self.route_replies(leader);
    }

    pub fn deliver_stale(&mut self) {
        let Some(mut wire) = self.stale.pop() else { return };
        let leader = wire.leader;
        self.deliver(&mut wire);
        if !(wire.to_relay.is_empty() && wire.to_leader.is_empty()) {
            self.stale.insert(0, wire);
        } else if let Some((sequencer, _)) = self.sequencer_of(&wire) {
            sequencer.disconnect(wire.link);
        }
        self.route_replies(leader);
    }

    pub fn route_replies(&mut self, leader: usize) {
        while let Some(office) = &mut self.nodes[leader].office
            && let Some((reign, sequencer)) = &mut office.ruling
            && let Some((link, reply)) = sequencer.next_reply()
        {
            let reign = *reign;
            let wire = self.nodes[usize::from(link.node().0)].wire.as_mut();
            if let Some(wire) = wire.filter(|wire| (wire.reign, wire.link) == (reign, link)) {
                wire.down.push_back(reply);
            }
        }
    }

    fn deliver(&mut self, wire: &mut Wire) {
        if let Some(mut outgoing) = wire.to_relay.pop_front() {
            if let Outgoing::Submission(submission) = &mut outgoing
                && wire.via != wire.leader
                && let Some(verdict) = self.nodes[wire.via].history.screen(submission)
            {
                self.tally.relay_losses += 1;
                wire.down.push_back(Reply::Verdict(submission.id, verdict));
            } else {
                wire.to_leader.push_back(outgoing);
            }
        }
        let arrived = self.rng.random_bool(0.5).then(|| wire.to_leader.pop_front()).flatten();
        let Some((sequencer, queue)) = self.sequencer_of(wire) else { return };
        match arrived {
            Some(Outgoing::Submission(submission)) => {
                let won = sequencer.submit(wire.link, submission);
                queue.extend(won.map(|(entry, ())| Step::Commit(entry, Payload::Inline(vec![]))));
            }
            Some(Outgoing::Request(request)) => sequencer.request(wire.link, request),
            None => {}
        }
    }

    fn sequencer_of(&mut self, wire: &Wire) -> Option<(&mut Sequencer, &mut Vec<Step>)> {
        let office = self.nodes[wire.leader].office.as_mut()?;
        let (_, sequencer) = office.ruling.as_mut().filter(|(reign, _)| *reign == wire.reign)?;
        Some((sequencer, &mut office.queue))
    }

    fn hear(&mut self, n: usize, reply: Reply) {
        self.nodes[n].follower.reply(reply);
        match reply {
            Reply::Verdict(txn, Verdict::Committed(at)) => self.tell(n, txn, Told::Committed(at)),
            Reply::Verdict(txn, _) => self.tell(n, txn, Told::Aborted),
            Reply::Position(..) | Reply::Lock(..) => {}
        }
    }
}

//! Takes limits and certificates over from a file that was read again.

use super::certificates::Files;
use super::{CacheConfig, Certificates, Clients, Config, Peers, Role};
use crate::tls::{TlsError, check_peer};

/// What a reload will do, once all of it is known to work.
#[derive(Default)]
struct Plan<'a> {
    steps: Vec<Box<dyn FnOnce() + 'a>>,
    /// Changed keys that only a restart takes up.
    left: Vec<&'static str>,
}

impl Role {
    /// Changes this configuration and all its clones, or on an error nothing. Returns the keys that
    /// differ in `fresh` but need a restart.
    pub fn reload(&self, fresh: &Self) -> Result<Vec<&'static str>, TlsError> {
        let mut plan = Plan::default();
        match (self, fresh) {
            (Self::Full(own), Self::Full(fresh)) => plan.full(own, fresh)?,
            (Self::Cache(own), Self::Cache(fresh)) => plan.cache(own, fresh)?,
            _ => plan.left.push("role"),
        }
        plan.steps.into_iter().for_each(|step| step());
        Ok(plan.left)
    }
}

// The patterns below name every field, so that a new setting cannot be forgotten.
impl<'a> Plan<'a> {
    fn full(&mut self, own: &'a Config, fresh: &'a Config) -> Result<(), TlsError> {
        let Config {
            cluster,
            node,
            nodes,
            sequencer,
            protocol,
            freshness,
            listen,
            peer_listen,
            http_listen,
            data_dir,
            database,
            clients,
            peers,
            limits,
        } = fresh;
        self.fixed("cluster", &own.cluster, cluster);
        self.fixed("node", &own.node.name, &node.name);
        self.fixed("nodes", &own.nodes, nodes);
        self.fixed("sequencer", &own.sequencer, sequencer);
        self.fixed("protocol", &own.protocol, protocol);
        self.fixed("freshness", &own.freshness, freshness);
        self.fixed("listen", &own.listen, listen);
        self.fixed("peer_listen", &own.peer_listen, peer_listen);
        self.fixed("http_listen", &own.http_listen, http_listen);
        self.fixed("data_dir", &own.data_dir, data_dir);
        self.fixed("database", &own.database.postgres, &database.postgres);
        self.steps.push(Box::new(|| own.limits.set(limits.get())));
        self.certificates("database.tls_ca", &own.database.tls, &database.tls)?;
        self.clients(&own.clients, clients)?;
        self.peers(&own.peers, peers, &own.node.name)
    }

    fn cache(&mut self, own: &'a CacheConfig, fresh: &'a CacheConfig) -> Result<(), TlsError> {
        let CacheConfig {
            cluster,
            name,
            listen,
            peer_listen,
            http_listen,
            upstreams,
            cache,
            clients,
            peers,
            limits,
        } = fresh;
        self.fixed("cluster", &own.cluster, cluster);
        self.fixed("node", &own.name, name);
        self.fixed("listen", &own.listen, listen);
        self.fixed("peer_listen", &own.peer_listen, peer_listen);
        self.fixed("http_listen", &own.http_listen, http_listen);
        self.fixed("upstreams", &own.upstreams, upstreams);
        self.steps.push(Box::new(|| own.limits.set(limits.get())));
        self.steps.push(Box::new(|| own.cache.set(cache.get())));
        self.clients(&own.clients, clients)?;
        self.peers(&own.peers, peers, &own.name)
    }

    fn clients(&mut self, own: &'a Clients, fresh: &Clients) -> Result<(), TlsError> {
        let Clients { tls, require_tls, allow_unchallenged } = fresh;
        self.fixed("clients.require_tls", &own.require_tls, require_tls);
        self.fixed("clients.allow_unchallenged", &own.allow_unchallenged, allow_unchallenged);
        self.certificates("clients.tls_cert", &own.tls, tls)
    }

    fn peers(&mut self, own: &'a Peers, fresh: &Peers, name: &str) -> Result<(), TlsError> {
        let Peers { tls, allow_plaintext } = fresh;
        // Open links would hide the mistake until the next of them breaks.
        if let Some(files) = tls.as_ref().map(Certificates::files) {
            check_peer(&files.ca, &files.cert, name)?;
        }
        self.fixed("peers.allow_plaintext", &own.allow_plaintext, allow_plaintext);
        self.certificates("peers.tls_cert", &own.tls, tls)
    }

    fn fixed<T: PartialEq>(&mut self, key: &'static str, own: &T, fresh: &T) {
        self.left.extend((own != fresh).then_some(key));
    }

    /// Turning TLS on or off needs a restart.
    fn certificates<F: Files>(
        &mut self,
        key: &'static str,
        own: &'a Option<Certificates<F>>,
        fresh: &Option<Certificates<F>>,
    ) -> Result<(), TlsError> {
        match (own, fresh) {
            (Some(own), Some(fresh)) => self.steps.push(Box::new(own.prepare(fresh)?)),
            _ => self.fixed(key, &own.is_some(), &fresh.is_some()),
        }
        Ok(())
    }
}

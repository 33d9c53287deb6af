//! Sessions for protocols that have none. A lane takes a transaction only once its last one has
//! finished, so its order is real-time order, which these databases promise to keep.
//!
//! Under that promise a fence need only happen at the right moment, not in the database. So the
//! fence key is a register of the proxy's own, and costs the database nothing.

use std::sync::Arc;

use cobra_shared::Tag;
use cobra_shared::event::{Client, Damage, Isolation};
use cobra_shared::history::Outcome;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{Collector, FenceKind, Session, Transaction, now};

/// Beyond this many free lanes, one that is given back is closed.
const MAX_FREE: usize = 256;

/// A fence key that several proxies share.
pub trait Register: Send + Sync {
    /// The tag that it held; `None` if it could not be read, or was not replaced.
    fn fence(&self, kind: FenceKind) -> BoxFuture<'_, Option<Tag>>;
}

struct Lane {
    session: Session,
    free_since: u64,
}

pub struct Lanes {
    pub collector: Arc<Collector>,
    free: Mutex<Vec<Lane>>,
    own_register: Mutex<Tag>,
    shared_register: Option<Box<dyn Register>>,
}

/// A transaction on a lane. Dropped unfinished, it aborts; or, if it was sent, its outcome is unknown.
pub struct Work {
    lanes: Arc<Lanes>,
    open: Option<(Session, Transaction)>,
    sent: bool,
}

impl Lanes {
    pub fn start(collector: Arc<Collector>, shared_register: Option<Box<dyn Register>>) -> Arc<Lanes> {
        let lanes = Arc::new(Lanes {
            collector,
            free: Mutex::default(),
            own_register: Mutex::default(),
            shared_register,
        });
        let (parking, interval) = (lanes.clone(), lanes.collector.settings.fence_interval);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(interval).await;
                let idle_since = now() - interval.as_micros() as u64;
                let idle: Vec<Lane> =
                    parking.free.lock().extract_if(.., |lane| lane.free_since < idle_since).collect();
                for Lane { mut session, .. } in idle.into_iter().filter(|lane| lane.session.has_unfenced()) {
                    parking.fence(&mut session).await;
                }
            }
        });
        lanes
    }

    /// Call before sending a request.
    pub fn begin(self: &Arc<Self>, client: &Client, isolation: Isolation) -> Work {
        let mut session = self
            .free
            .lock()
            .pop()
            .map_or_else(|| self.collector.open_session(client.clone()), |lane| lane.session);
        // A shared register is a round trip away, which no client should wait for.
        if !session.is_present() && self.shared_register.is_none() {
            self.fence_here(&mut session);
        }
        self.work(session, client, now(), isolation)
    }

    fn work(
        self: &Arc<Self>,
        mut session: Session,
        client: &Client,
        started: u64,
        isolation: Isolation,
    ) -> Work {
        session.set_client(client.clone());
        session.report(Some(started), None);
        Work { lanes: self.clone(), open: Some((session, Transaction::new(started, isolation))), sent: false }
    }

    fn fence_here(&self, session: &mut Session) {
        let (started, kind) = (now(), session.start_fence(true));
        let mut register = self.own_register.lock();
        session.finish_fence(kind, started, *register, Outcome::Committed);
        if let FenceKind::Write(tag) = kind {
            *register = tag;
        }
        session.report(None, None);
    }

    async fn fence(&self, session: &mut Session) {
        let Some(register) = &self.shared_register else { return self.fence_here(session) };
        let (started, kind) = (now(), session.start_fence(true));
        match register.fence(kind).await {
            Some(seen) => session.finish_fence(kind, started, seen, Outcome::Committed),
            None => session.lose_fence(kind),
        }
        session.report(None, None);
    }

    fn give_back(self: &Arc<Self>, mut session: Session) {
        session.report(None, None);
        let due = session.has_unfenced() && session.is_fence_due(now());
        if due && self.shared_register.is_some() {
            let lanes = self.clone();
            tokio::spawn(async move {
                lanes.fence(&mut session).await;
                lanes.park(session, false);
            });
        } else {
            self.park(session, due);
        }
    }

    fn park(&self, mut session: Session, due: bool) {
        let mut free = self.free.lock();
        if self.shared_register.is_none() && (due || free.len() >= MAX_FREE) {
            self.fence_here(&mut session);
        }
        if free.len() < MAX_FREE {
            free.push(Lane { session, free_since: now() });
        }
    }
}

impl Work {
    /// The session and the transaction. They are there until it is finished, which consumes it.
    pub fn parts(&mut self) -> &mut (Session, Transaction) {
        self.open.as_mut().expect("only finishing takes them")
    }

    /// Call before sending the request that can commit its writes.
    pub fn sending(&mut self) {
        self.sent = true;
        let (session, txn) = self.parts();
        session.report(Some(txn.started()), Some(now()));
    }

    /// Another transaction of the same request, with no order between the two.
    pub fn sibling(&mut self) -> Work {
        let lanes = self.lanes.clone();
        let (session, txn) = self.parts();
        let reusable = {
            let mut free = lanes.free.lock();
            free.iter().rposition(|lane| lane.free_since < txn.started()).map(|at| free.remove(at).session)
        };
        let other = reusable.unwrap_or_else(|| lanes.collector.open_session(session.client().clone()));
        lanes.work(other, session.client(), txn.started(), txn.isolation())
    }

    pub fn finish(mut self, outcome: Outcome) {
        self.end(outcome);
    }

    fn end(&mut self, outcome: Outcome) {
        if let Some((mut session, txn)) = self.open.take() {
            if outcome == Outcome::Unknown {
                session.may_commit_late();
            }
            session.finish(txn, outcome);
            self.lanes.give_back(session);
        }
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        if let Some((session, _)) = self.open.as_mut().filter(|_| self.sent) {
            session.disturb(None, Damage::Existence);
        }
        self.end(if self.sent { Outcome::Unknown } else { Outcome::Aborted });
    }
}

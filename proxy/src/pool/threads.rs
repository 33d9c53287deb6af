//! The threads that run audits' rounds.
//!
//! A round takes milliseconds, and on a busy machine clients would wait behind it. So it runs at a low priority,
//! unless its audit has fallen behind. A thread may lower its priority but not raise it again, so each has a twin.

use std::sync::Arc;
use std::thread::Builder;

use crossbeam_channel::{Receiver, bounded};

use super::audit::Audit;

/// Starts a pair, of which one runs at a time.
pub(super) fn start(queue: Receiver<Arc<Audit>>) -> std::io::Result<()> {
    let (to_twin, handed_over) = bounded::<Arc<Audit>>(0);
    let (finished, twin_finished) = bounded(0);
    Builder::new().name("verifier-nice".into()).spawn(move || {
        lower_priority();
        for audit in handed_over {
            audit.verify();
            drop(audit);
            _ = finished.send(());
        }
    })?;
    Builder::new().name("verifier".into()).spawn(move || {
        for audit in queue {
            if audit.is_pressing() {
                audit.verify();
            } else if let Err(unsent) = to_twin.send(audit) {
                unsent.0.verify();
            } else {
                _ = twin_finished.recv();
            }
        }
    })?;
    Ok(())
}

/// Elsewhere this would lower that of the whole process.
fn lower_priority() {
    #[cfg(target_os = "linux")]
    {
        _ = rustix::process::nice(10);
    }
}

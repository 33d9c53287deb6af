//! Continuous verification in bounded memory.
//!
//! Each round checks a window of recent transactions as one history, whose initial state is the
//! result of the settled past in the serial order already found. So an accepted window extends a
//! serial order of the whole history, and needs no assumption. A rejected one is reported only if
//! it would be rejected whatever the order of the past. Otherwise the past is reopened; and if it
//! has been forgotten, the read is taken on trust, and counted.
//!
//! `docs/architecture.md` has the whole argument, and a glossary.

mod archive;
mod arrivals;
mod assumptions;
mod case;
mod clock_fences;
mod collect;
mod collectors;
mod columns;
mod confirm;
mod crossing;
mod details;
mod epochs;
mod examiner;
mod finding;
mod follower;
mod holdback;
mod impact;
mod index;
mod inquiry;
mod intake;
mod kept;
mod knowledge;
mod long_memory;
mod loss_report;
mod lost_ids;
mod matches;
mod mishaps;
mod monitor;
mod narrowing;
mod one_read;
mod order;
mod past;
mod prefetch;
mod promises;
mod question;
mod races;
mod remedy;
mod renumbering;
mod reopening;
mod retained;
mod round;
mod scans;
mod sessions;
mod setback;
mod settings;
mod spans;
mod store;
mod transactions;
mod trust;
mod uncertain;
mod unrecorded;
mod verify;
mod views;
mod waiting;
mod window;
mod write_order;

pub use archive::Archive;
pub use follower::Follower;
pub use inquiry::Inquiry;
pub use monitor::Monitor;
pub use round::{Failure, Holdings, Round};
pub use setback::Setback;
pub use settings::{Settings, Versions};

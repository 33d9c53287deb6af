//! Reads a database's schema, and hands it to the sessions.

mod backlog;
mod loader;
pub mod queries;
mod source;

use cobra_adapter::Listener;
use cobra_sql::catalog::{Selection, Versions};

pub use backlog::{Backlog, Changed};
pub use loader::{Loader, fingerprint, measure};
pub use source::{Health, Source, Visit};

pub fn selection(settings: &Listener) -> Selection {
    let versions = match settings.versions {
        cobra_adapter::Versions::Auto => Versions::Auto,
        cobra_adapter::Versions::Tags => Versions::Tags,
        cobra_adapter::Versions::Native => Versions::Native,
    };
    Selection { include: settings.include.clone(), exclude: settings.exclude.clone(), versions }
}

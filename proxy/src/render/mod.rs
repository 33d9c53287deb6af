//! A violation, for people.

mod text;

pub use text::{printable, text};

//! A tagged value: a marker, the tag, a checksum, and then the application's bytes.

use bytes::Bytes;
use cobra_shared::Tag;
use sha2::{Digest, Sha256};

use super::schema::{KEY, kv};
use crate::http::message::Message;
use crate::http::{checksum, foreign_tag};

/// No text starts so. The last byte is the version of the layout.
const MARKER: &[u8; 8] = b"\xff\0cobra\x01";
const OVERHEAD: usize = 32;

fn sum(key: &[u8], tag: Tag, value: &[u8]) -> [u8; 8] {
    checksum(
        Sha256::new()
            .chain_update(tag.0.to_be_bytes())
            .chain_update((key.len() as u64).to_be_bytes())
            .chain_update(key)
            .chain_update(value),
    )
}

pub fn wrap(key: &[u8], tag: Tag, value: &[u8]) -> Bytes {
    [&MARKER[..], &tag.0.to_be_bytes(), &sum(key, tag, value), value].concat().into()
}

/// One stored version of a key.
#[derive(Clone)]
pub struct Stored {
    pub key: Bytes,
    pub value: Bytes,
    pub tag: Tag,
    pub tagged: bool,
    pub intact: bool,
    pub leased: bool,
    pub revision: i64,
}

/// Reads a KeyValue, and takes the tag out of it.
pub fn unwrap(pair: &mut Message) -> Stored {
    let (key, mut value, revision) = (pair.bytes(KEY), pair.bytes(kv::VALUE), pair.int(kv::MOD_REVISION));
    let (mut tag, mut intact, tagged) =
        (foreign_tag(revision), true, value.len() >= OVERHEAD && value.starts_with(MARKER));
    if tagged {
        let envelope = value.split_to(OVERHEAD);
        tag = Tag(envelope[8..24].iter().fold(0, |tag, &byte| tag << 8 | u128::from(byte)));
        intact = envelope[24..] == sum(&key, tag, &value);
        pair.set_bytes(kv::VALUE, value.clone());
    }
    Stored { key, value, tag, tagged, intact, leased: pair.int(kv::LEASE) != 0, revision }
}

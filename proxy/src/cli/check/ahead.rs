//! Reads a file's events on another thread, while this one checks those before them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result};
use cobra_shared::event::Event;
use cobra_shared::format::{self, Format, ReadError};
use crossbeam_channel::bounded;

/// Events are handed over so many at a time, and no more than so many of those wait.
const CHUNK: usize = 256;
const CHUNKS: usize = 16;

pub(super) struct Stream {
    pub skipped: BTreeMap<String, u64>,
    pub outside_reads: u64,
    /// No chunk goes past the end of a round.
    pub chunks: Box<dyn Iterator<Item = Result<Vec<Event>, ReadError>>>,
}

/// The reader stops when the chunks are dropped.
pub(super) fn open(path: PathBuf, format: Option<Format>, round_size: u32) -> Result<Stream> {
    let (opening, opened) = bounded(1);
    let (sender, chunks) = bounded(CHUNKS);
    let reader = std::thread::spawn(move || {
        let mut stream = match format::open_stream(&path, format) {
            Ok(stream) => stream,
            Err(error) => {
                _ = opening.send(Err(error));
                return;
            }
        };
        _ = opening.send(Ok((stream.skipped, stream.outside_reads)));
        let mut left_in_round = round_size;
        let mut chunk = Vec::with_capacity(CHUNK);
        for event in &mut stream.events {
            let event = match event {
                Ok(event) => event,
                Err(error) => {
                    _ = sender.send(Err(error));
                    return;
                }
            };
            left_in_round -= u32::from(matches!(event, Event::Finished(_)));
            chunk.push(event);
            if (chunk.len() == CHUNK || left_in_round == 0)
                && sender.send(Ok(std::mem::replace(&mut chunk, Vec::with_capacity(CHUNK)))).is_err()
            {
                return;
            }
            if left_in_round == 0 {
                left_in_round = round_size;
            }
        }
        _ = sender.send(Ok(chunk));
    });
    let (skipped, outside_reads) = opened.recv().context("the file's reader failed")??;
    // A reader that fails must not pass for the end of the file.
    let ending = std::iter::once_with(move || {
        reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        Ok(Vec::new())
    });
    Ok(Stream { skipped, outside_reads, chunks: Box::new(chunks.into_iter().chain(ending)) })
}

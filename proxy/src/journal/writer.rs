use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Frame, MAGIC, Reader, VERSION, checksum, segments};

/// Retention works in whole segments, so each is a small share of the limit.
const SEGMENTS: u64 = 16;

pub struct Writer {
    folder: PathBuf,
    max_bytes: u64,
    /// The segment being written, and its length.
    segment: Option<(File, u64)>,
    unsynced: bool,
}

impl Writer {
    /// Also returns the last whole batch, with its sequence number. Old segments are never written
    /// again, so a torn tail needs no repair: readers stop at it.
    pub fn open(folder: &Path, max_bytes: u64) -> io::Result<(Writer, Option<Frame>)> {
        crate::storage::create_private_dir(folder)?;
        let mut last = None;
        for (first, _) in segments(folder)?.into_iter().rev() {
            let mut reader = Reader::new(folder, first);
            while let Some(frame) = reader.next()? {
                last = Some(frame);
            }
            if last.is_some() {
                break;
            }
        }
        Ok((Writer { folder: folder.into(), max_bytes, segment: None, unsynced: false }, last))
    }

    /// On failure the journal is as it was.
    pub fn append(&mut self, sequence: u64, payload: &[u8]) -> io::Result<()> {
        if self.segment.as_ref().is_some_and(|(_, length)| *length >= self.max_bytes / SEGMENTS) {
            self.sync()?;
            self.segment = None;
        }
        let (file, length) = match &mut self.segment {
            Some(segment) => segment,
            None => {
                let file = self.start_segment(sequence)?;
                self.segment.insert((file, 0))
            }
        };
        let mut frame = if *length == 0 { [&MAGIC[..], &VERSION.to_le_bytes()].concat() } else { Vec::new() };
        frame.extend((payload.len() as u32).to_le_bytes());
        frame.extend(checksum(sequence, payload).to_le_bytes());
        frame.extend(sequence.to_le_bytes());
        frame.extend(payload);
        file.write_all_at(&frame, *length).inspect_err(|_| _ = file.set_len(*length))?;
        *length += frame.len() as u64;
        self.unsynced = true;
        Ok(())
    }

    fn start_segment(&self, sequence: u64) -> io::Result<File> {
        let mut kept = self.max_bytes / SEGMENTS;
        for (_, path) in segments(&self.folder)?.into_iter().rev() {
            kept += path.metadata()?.len();
            if kept > self.max_bytes {
                std::fs::remove_file(path)?;
            }
        }
        let file = crate::storage::create_private_file(&self.folder.join(format!("{sequence:020}.journal")))?;
        File::open(&self.folder)?.sync_all()?;
        Ok(file)
    }

    pub fn sync(&mut self) -> io::Result<()> {
        match &self.segment {
            Some((file, _)) if std::mem::take(&mut self.unsynced) => file.sync_data(),
            _ => Ok(()),
        }
    }
}

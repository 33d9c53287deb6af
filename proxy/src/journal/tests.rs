use cobra_shared::Tag;
use cobra_shared::event::{Access, Action, Damage, Progress};

use super::*;

fn sequences(folder: &Path, from: u64) -> Vec<u64> {
    let mut reader = Reader::new(folder, from);
    std::iter::from_fn(|| reader.next().unwrap()).map(|frame| frame.0).collect()
}

#[test]
fn a_reader_follows_the_writer_across_segments() {
    let folder = tempfile::tempdir().unwrap();
    let (mut writer, _) = Writer::open(folder.path(), 16 * 200).unwrap();
    let mut reader = Reader::new(folder.path(), 1);
    for sequence in 1..=100u64 {
        assert!(reader.next().unwrap().is_none());
        writer.append(sequence, &[sequence as u8; 50]).unwrap();
        assert_eq!(reader.next().unwrap(), Some((sequence, vec![sequence as u8; 50])));
    }
    let bytes: u64 =
        segments(folder.path()).unwrap().iter().map(|(_, path)| path.metadata().unwrap().len()).sum();
    assert!((2500..=3400).contains(&bytes), "{bytes}");
    assert_eq!(sequences(folder.path(), 95), [95, 96, 97, 98, 99, 100]);
}

#[test]
fn damage_at_any_byte_loses_only_the_rest_of_its_segment() {
    let folder = tempfile::tempdir().unwrap();
    let (mut writer, _) = Writer::open(folder.path(), 1 << 20).unwrap();
    (1..=3).for_each(|sequence| writer.append(sequence, b"12345678").unwrap());
    let (mut writer, last) = Writer::open(folder.path(), 1 << 20).unwrap();
    assert_eq!(last.unwrap().0, 3);
    writer.append(4, b"").unwrap();
    let path = &segments(folder.path()).unwrap()[0].1;
    let whole = std::fs::read(path).unwrap();
    for at in (0..8).chain(12..whole.len()) {
        let expected: Vec<u64> = (1..=at.saturating_sub(12) as u64 / 24).chain([4]).collect();
        let mut flipped = whole.clone();
        flipped[at] ^= 0x40;
        for damaged in [&whole[..at], &flipped] {
            std::fs::write(path, damaged).unwrap();
            assert_eq!(sequences(folder.path(), 0), expected, "byte {at}");
        }
    }
}

/// If this fails, the stored format has changed: give it a new version, and keep reading this one.
#[test]
fn version_1_is_stable() {
    let mut record = Record::default();
    record.statements.push("SELECT ?".into());
    record.accesses = [Action::Read(Tag(5)), Action::Delete(Tag(6)), Action::Vacant, Action::Corrupt(Tag(7))]
        .map(|action| Access { action, table: 1, row: "k".into(), statement: 2 })
        .into();
    let events = vec![
        Event::Finished(Box::new(record)),
        Event::Disturb { session: 3, table: Some(4), damage: Damage::Identity },
        Event::Progress(Progress::default()),
        Event::Stopped { collector: 9 },
    ];
    let batch = Batch { collector: 9, number: 1, time: 2, events, ..Batch::default() };
    assert_eq!(
        hex::encode(postcard::to_stdvec(&batch).unwrap()),
        concat!(
            "09010200000000000000000000040000000000000300000000010853454c454354203f04",
            "000501016b02030601016b020601016b02070701016b02000203010401040000000000000709"
        )
    );
    assert_eq!(Batch::decode(&batch.encode().unwrap()).unwrap().events, batch.events);
}

//! What a journal holds after a restart, a torn write and damage.

use protocols::{NodeId, Position, Starts, Submission, TxnId};
use tempfile::TempDir;

use super::*;

fn stamp(clock: u64) -> Stamp {
    Stamp { clock, node: NodeId(1) }
}

fn accept(clock: u64, body: Chunks) -> Record<Chunks> {
    let id = TxnId { node: NodeId(1), run: 0, serial: clock };
    let starts = Starts { begin: Position::START, commit: Position::START };
    let submission = Submission { id, starts, keys: Vec::new(), body };
    let inv = Inv { stamp: stamp(clock), age: stamp(clock), seen: Stamp::ZERO, submission };
    Record::Accept(Arc::new(inv))
}

fn small(clock: u64) -> Record<Chunks> {
    accept(clock, Chunks::Inline(vec!["row".into()]))
}

fn open(root: &TempDir) -> (Disk, Journal<Chunks>) {
    Disk::open(root.path().join("journal"), root.path()).unwrap()
}

fn held(journal: &Journal<Chunks>) -> Vec<u64> {
    journal.report().held.iter().map(|(stamp, _)| stamp.clock).collect()
}

#[test]
fn a_bad_byte_is_a_torn_tail_only_in_the_last_flush() {
    let root = TempDir::new().unwrap();
    let (mut disk, first) = open(&root);
    disk.write(None, &[Record::Begin(7, Tip::at(Position::START)), small(1), small(2)]).unwrap();
    disk.write(None, &[Record::Withdraw(stamp(1)), small(3)]).unwrap();
    let last_flush = disk.len as usize;
    disk.write(None, &[small(4)]).unwrap();
    let path = records_path(&disk.dir);
    let mut bytes = fs::read(&path).unwrap();
    bytes.truncate(disk.len as usize + 100);

    for at in 0..disk.len as usize {
        bytes[at] ^= 0x10;
        let found = parse(&bytes).map(|journal| journal.report().held.len());
        assert_eq!(found, (at >= last_flush).then_some(2), "byte {at}");
        bytes[at] ^= 0x10;
    }
    let (_, sound) = open(&root);
    assert_eq!((sound.seat(), sound.view(), held(&sound)), (first.seat(), 7, vec![2, 3, 4]));

    bytes[last_flush - 1] ^= 1;
    fs::write(&path, bytes).unwrap();
    let (_, replaced) = open(&root);
    assert!(replaced.seat() != first.seat() && replaced.view() == 0 && held(&replaced).is_empty());
}

#[tokio::test]
async fn a_large_body_outlasts_its_spool_and_a_rewrite_until_the_checkpoint() {
    let root = TempDir::new().unwrap();
    let (mut disk, mut journal) = open(&root);
    let mut spool = Spool::create(root.path()).unwrap();
    spool.append(b"many rows", true).unwrap();
    let large = accept(1, Chunks::Spooled(Arc::new(spool)));
    disk.write(None, std::slice::from_ref(&large)).unwrap();
    journal.apply(large);
    disk.write(Some(&journal.records()), &[small(2)]).unwrap();
    drop((disk, journal));

    let (mut disk, journal) = open(&root);
    assert_eq!(held(&journal), [1, 2]);
    let records = journal.records();
    let Record::Accept(inv) = &records[2] else { panic!("the first request") };
    assert_eq!(inv.submission.body.get(0).await.unwrap(), "many rows");

    let tip = Tip::at(Position::from_raw(1));
    disk.write(None, &[Record::Checkpoint(Checkpoint { stamp: stamp(1), tip })]).unwrap();
    assert!(!body_path(&disk.dir, stamp(1)).exists());
    assert_eq!(held(&open(&root).1), [2]);
}

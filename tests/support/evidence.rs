//! Holds the audit log against the simulator's own record of the wire.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hasher};

use crtbench_client::Named;
use crtbench_proto::v1::audit_service_client::AuditServiceClient;
use prost::Message;

use super::{CHIPS, Folder, RequestResult, WriteOutcome, v1};

/// The bits that switch something on, from the datasheets: chip, register, mask, and the
/// masked value that means off.
const OUTPUTS: [(&str, u8, u8, u8); 12] = [
    ("stv2162", 0x00, 0x10, 0x00),
    ("stv2162", 0x00, 0x20, 0x00),
    ("stv2162", 0x16, 0x80, 0x80),
    ("stv6888", 0x17, 0x04, 0x00),
    ("stv6888", 0x17, 0x02, 0x00),
    ("stv6888", 0x17, 0x01, 0x01),
    ("an5163k", 0x03, 0x7f, 0x00),
    ("cxa1870s", 0x07, 0x80, 0x00),
    ("cxa1870s", 0x0c, 0x08, 0x00),
    ("stv2216", 0x0d, 0x20, 0x20),
    ("stv2216", 0x02, 0x20, 0x20),
    ("stv2216", 0x10, 0x01, 0x01),
];
/// The STV2216's line drive is on from power-up.
const ON_AT_FIRST: usize = 9;

/// The records that clients were given, by seq.
pub type Answers = HashMap<u64, u64>;

pub fn fingerprint(record: &v1::Record) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(&record.encode_to_vec());
    hasher.finish()
}

/// Follows a log from its beginning.
#[derive(Default)]
pub struct Examiner {
    last_seq: u64,
    switched_on: [bool; OUTPUTS.len()],
    tripped: HashSet<String>,
    /// For each device, records with no outcome. A crash leaves them only at the end.
    in_doubt: HashMap<String, Vec<v1::Record>>,
    /// Each device's registers, by its last outcome.
    pub registers: HashMap<String, Vec<u8>>,
    pub tally: std::collections::BTreeMap<String, u64>,
}

impl Examiner {
    pub fn new() -> Self {
        let mut examiner = Self::default();
        examiner.switched_on[ON_AT_FIRST] = true;
        examiner
    }

    /// Checks everything since the last time. The bench must be quiet.
    pub async fn examine(&mut self, url: &str, folder: &Folder, mut answers: Answers) {
        let request = v1::ExportRecordsRequest { filter: None, after_seq: self.last_seq };
        let mut export = AuditServiceClient::new(super::channel(url).await)
            .export_records(request)
            .await
            .unwrap()
            .into_inner();
        while let Some(reply) = export.message().await.unwrap() {
            let record = reply.record.unwrap();
            self.last_seq += 1;
            assert_eq!(record.seq, self.last_seq, "the log has a gap");
            if let Some(answer) = answers.remove(&record.seq) {
                assert_eq!(answer, fingerprint(&record), "the answer differed from {record:?}");
                self.count("answers matched");
            }
            self.count(&format!("records {}", record.result().name()));
            self.take(record, folder);
        }
        assert!(answers.is_empty(), "answered writes are not in the log: {:?}", answers.keys());
        for chip in CHIPS {
            self.take_remains(chip, folder);
        }
    }

    fn count(&mut self, what: &str) {
        *self.tally.entry(what.into()).or_default() += 1;
    }

    fn take(&mut self, record: v1::Record, folder: &Folder) {
        if record.result() == RequestResult::InDoubt {
            return self.in_doubt.entry(record.device.clone()).or_default().push(record);
        }
        for write in record.writes.iter().filter(|write| write.outcome() != WriteOutcome::NotSent) {
            for _ in 0..=write.retries {
                assert_eq!(
                    folder.next_write(&record.device),
                    Some(hex::encode(&write.bytes)),
                    "{record:?}"
                );
                self.sent(&record, &write.bytes);
            }
        }
        if !record.registers.is_empty() {
            self.registers.insert(record.device.clone(), record.registers.clone());
        }
        match (record.action.as_str(), record.result()) {
            ("trip", _) => {
                self.count("trips");
                self.tripped.insert(record.device);
            }
            ("reset_protection", RequestResult::Ok) => _ = self.tripped.remove(&record.device),
            ("initialize", RequestResult::Ok) if record.chip == "cxa1870s" => {
                _ = self.tripped.remove(&record.device)
            }
            _ => {}
        }
    }

    /// What is left on the wire must be, in order, among the intents that are in doubt.
    fn take_remains(&mut self, device: &str, folder: &Folder) {
        let records = self.in_doubt.remove(device).unwrap_or_default();
        let mut intents = records
            .iter()
            .flat_map(|record| record.writes.iter().map(move |write| (record, write)));
        while let Some(bytes) = folder.next_write(device) {
            let found = intents.find(|(_, write)| hex::encode(&write.bytes) == bytes);
            let (record, write) =
                found.unwrap_or_else(|| panic!("{device}: {bytes} has no intent"));
            assert_eq!(write.outcome(), WriteOutcome::InDoubt);
            self.count("writes in doubt that went out");
            self.sent(record, &write.bytes);
        }
        if records.iter().any(|record| record.action == "stop") {
            // A Stop's bytes count as sent from its intent on.
            self.registers.remove(device);
        }
    }

    fn sent(&mut self, record: &v1::Record, bytes: &[u8]) {
        self.count("writes on the wire");
        let asked = record.caller != "server"
            && !self.tripped.contains(&record.device)
            && (record.action == "start"
                || (record.action == "initialize" && record.chip == "an5163k"));
        for (register, byte) in (bytes[0]..).zip(&bytes[1..]) {
            for (&(chip, own, mask, off), was_on) in OUTPUTS.iter().zip(&mut self.switched_on) {
                if (chip, own) == (&record.chip, register) {
                    let on = byte & mask != off;
                    assert!(
                        !on || *was_on || asked,
                        "{register:02x} {byte:02x} switched on unasked: {record:?}"
                    );
                    *was_on = on;
                }
            }
        }
    }
}

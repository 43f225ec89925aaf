//! Holds the audit log against the simulator's own record of the wire.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::hash::{DefaultHasher, Hasher};

use crtbench_client::Named;
use crtbench_proto::v1::audit_service_client::AuditServiceClient;
use jiff::Timestamp;
use prost::Message;

use super::{CHIPS, DeviceState, Folder, RequestResult, WriteOutcome, traffic, v1};

/// The bits that switch something on, from the datasheets: chip, field, register, mask, and the
/// masked value that means off.
const OUTPUTS: [(&str, &str, u8, u8, u8); 13] = [
    ("stv2162", "s_on", 0x00, 0x10, 0x00),
    ("stv2162", "vid_act", 0x00, 0x20, 0x00),
    ("stv2162", "vid_off", 0x16, 0x80, 0x80),
    ("stv6888", "hb_out_en", 0x17, 0x04, 0x00),
    ("stv6888", "v_out_en", 0x17, 0x02, 0x00),
    ("stv6888", "blank_mode", 0x17, 0x01, 0x01),
    ("an5163k", "brightness", 0x02, 0xff, 0x00),
    ("an5163k", "contrast", 0x03, 0x7f, 0x00),
    ("cxa1870s", "pix_on", 0x07, 0x80, 0x00),
    ("cxa1870s", "v_on", 0x0c, 0x08, 0x00),
    ("stv2216", "hout_safety", 0x0d, 0x20, 0x20),
    ("stv2216", "rgb_blanking", 0x02, 0x20, 0x20),
    ("stv2216", "mute", 0x10, 0x01, 0x01),
];
/// The STV2216's line drive is on from power-up.
const ON_AT_FIRST: &str = "hout_safety";
/// The CXA1870S's ramp needs a Start like any output, but no Stop ends it.
const OUTLASTS_STOP: &str = "v_on";
/// The STV6888's `b_ref`, the one guarded field that the tests' bench lets change.
fn b_ref(registers: &[u8]) -> u8 {
    registers[0x03] & 0x7f
}

/// The records that clients were given, by seq.
pub type Answers = HashMap<u64, u64>;

pub fn fingerprint(record: &v1::Record) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(&record.encode_to_vec());
    hasher.finish()
}

/// What a server left behind as it ended.
#[derive(Default)]
pub struct Life {
    ended: Timestamp,
    wires: HashMap<&'static str, VecDeque<String>>,
    /// Its writes, each with its bus address first.
    eeprom: VecDeque<String>,
    answers: Answers,
}

impl Life {
    /// The server must have gone, and the next must not have begun.
    pub fn end(folder: &Folder, answers: Answers) -> Self {
        let (mut wires, mut eeprom) = (HashMap::<_, VecDeque<_>>::new(), VecDeque::new());
        for chip in CHIPS {
            let wire = wires.entry(chip).or_default();
            while let Some((address, bytes)) = folder.next_addressed_write(chip) {
                if address == "50" {
                    eeprom.push_back(address + &bytes)
                } else {
                    wire.push_back(bytes)
                }
            }
        }
        Self { ended: Timestamp::now(), wires, eeprom, answers }
    }
}

/// What the log and the wire say of one device.
#[derive(Default)]
pub struct Account {
    /// By the bytes last sent.
    sent_on: Vec<&'static str>,
    /// Switched on by a request, and not acknowledged as off since.
    lit: Vec<&'static str>,
    /// The state of the last outcome, and that outcome's place in the chain.
    state: (u64, DeviceState),
    lease_holder: Option<String>,
    /// Nothing but a Stop may be written until one gets through.
    pub is_stop_owed: bool,
    /// Where in the chain the last Stop that got through has its outcome.
    stopped_at: u64,
    /// Records with no outcome, and whether a Stop was owed before each. A crash leaves them only
    /// at the end, but a trip can be recorded after their bytes went out.
    in_doubt: Vec<(v1::Record, bool)>,
    /// By its last outcome, unless a unit has been begun since.
    pub registers: Option<Vec<u8>>,
}

/// Follows a log from its beginning. Each device is named after its chip.
pub struct Examiner {
    last_seq: u64,
    pub devices: HashMap<String, Account>,
    pub tally: BTreeMap<String, u64>,
}

impl Examiner {
    pub fn new() -> Self {
        let account = || Account { sent_on: vec![ON_AT_FIRST], ..Account::default() };
        let devices = CHIPS.map(|chip| (chip.to_owned(), account())).into();
        Self { last_seq: 0, devices, tally: BTreeMap::new() }
    }

    /// Checks the records of a server's life, as the next server at `url` gives them.
    pub async fn examine(&mut self, url: &str, folder: &Folder, mut life: Life) {
        let request = v1::ExportRecordsRequest { filter: None, after_seq: self.last_seq };
        let (mut request, token) = (tonic::Request::new(request), traffic::token(folder, "viewer"));
        request
            .metadata_mut()
            .insert("authorization", format!("Bearer {}", token.trim()).parse().unwrap());
        let mut client = AuditServiceClient::new(super::channel(url).await);
        let mut export = client.export_records(request).await.unwrap().into_inner();
        while let Some(reply) = export.message().await.unwrap() {
            let record = reply.record.unwrap();
            let time = record.time.unwrap();
            if Timestamp::new(time.seconds, time.nanos).unwrap() > life.ended {
                break;
            }
            self.last_seq += 1;
            assert_eq!(record.seq, self.last_seq, "the log has a gap");
            if let Some(answer) = life.answers.remove(&record.seq) {
                assert_eq!(answer, fingerprint(&record), "the answer differed from {record:?}");
                self.count("answers matched");
            }
            self.count(&format!("records {}", record.result().name()));
            if record.action == "run_end" {
                self.count(&format!("runs {}", record.details["ending"]));
            } else if record.device == "nvm" {
                self.take_eeprom(&record, &mut life.eeprom);
            } else if let Some(wire) = life.wires.get_mut(record.device.as_str()) {
                self.take(record, reply.outcome.unwrap_or_default().link, wire);
            }
        }
        assert!(life.answers.is_empty(), "answers are not in the log: {:?}", life.answers.keys());
        assert!(life.eeprom.is_empty(), "{:?} have no intent", life.eeprom);
        for (device, wire) in life.wires {
            self.take_remains(device, wire);
        }
    }

    fn count(&mut self, what: &str) {
        *self.tally.entry(what.into()).or_default() += 1;
    }

    /// A record that is in doubt is the EEPROM's last, and may have any number of tries of each write.
    fn take_eeprom(&mut self, record: &v1::Record, wire: &mut VecDeque<String>) {
        for write in &record.writes {
            let bytes = hex::encode(&write.bytes);
            let tries = match write.outcome() {
                WriteOutcome::NotSent => 0,
                WriteOutcome::InDoubt => wire.iter().take_while(|sent| **sent == bytes).count(),
                _ => write.retries as usize + 1,
            };
            for _ in 0..tries {
                assert_eq!(wire.pop_front().as_ref(), Some(&bytes), "{record:?}");
                self.count("writes to the EEPROM");
            }
        }
    }

    fn take(&mut self, record: v1::Record, link: u64, wire: &mut VecDeque<String>) {
        let was_stop_owed = self.account(&record).is_stop_owed;
        if record.result() == RequestResult::InDoubt {
            return self.account(&record).in_doubt.push((record, was_stop_owed));
        }
        for write in record.writes.iter().filter(|write| write.outcome() != WriteOutcome::NotSent) {
            for retries_left in (0..=write.retries).rev() {
                assert_eq!(wire.pop_front(), Some(hex::encode(&write.bytes)), "{record:?}");
                let is_acked = retries_left == 0 && write.outcome() == WriteOutcome::Acked;
                self.sent(&record, &write.bytes, is_acked, was_stop_owed);
            }
        }
        if record.result() == RequestResult::Ok {
            self.count(&format!("done: {}", record.action));
            if record.details.contains_key("retry") {
                self.count("owed Stops that got through");
            }
        }

        let account = self.account(&record);
        if record.state() != DeviceState::Unspecified {
            account.state = account.state.max((link, record.state()));
        }
        if !record.registers.is_empty() {
            let before = account.registers.replace(record.registers.clone());
            let is_kept = before.is_none_or(|before| b_ref(&before) == b_ref(&record.registers));
            let is_free = record.chip != "stv6888" || record.caller == "engineer";
            assert!(is_kept || is_free, "B+ was changed without an engineer: {record:?}");
        }
        match (record.action.as_str(), record.result()) {
            // A Stop that was under way, and ended after the trip, is that trip's Stop.
            ("trip", _) => account.is_stop_owed |= account.stopped_at < link,
            ("stop", RequestResult::Failed) => account.is_stop_owed = true,
            ("stop", RequestResult::Ok) => {
                assert!(account.lit.is_empty(), "{:?} stayed on after {record:?}", account.lit);
                (account.is_stop_owed, account.stopped_at) = (false, link);
            }
            ("lease_acquire", RequestResult::Ok) => account.lease_holder = Some(record.caller),
            ("lease_expire", _) => {
                assert!(
                    account.lit.is_empty() || account.is_stop_owed,
                    "no Stop came before {record:?}"
                );
                account.lease_holder = None;
            }
            ("lease_release" | "lease_break", RequestResult::Ok) => account.lease_holder = None,
            ("unit_begin", RequestResult::Ok) if record.registers.is_empty() => {
                account.registers = None
            }
            _ => {}
        }
    }

    /// What is left on the wire must be, in order, among the intents that are in doubt.
    fn take_remains(&mut self, device: &str, wire: VecDeque<String>) {
        let records = std::mem::take(&mut self.devices.get_mut(device).unwrap().in_doubt);
        let intents =
            records.iter().flat_map(|each| each.0.writes.iter().map(move |own| (each, own)));
        let (intents, mut place): (Vec<_>, _) = (intents.collect(), 0);
        for bytes in wire {
            // It may be another try of the write before.
            let found =
                intents[place..].iter().position(|(_, write)| hex::encode(&write.bytes) == bytes);
            place += found.unwrap_or_else(|| panic!("{device}: {bytes} has no intent"));
            let ((record, was_stop_owed), write) = intents[place];
            assert_eq!(write.outcome(), WriteOutcome::InDoubt);
            self.count("writes in doubt that went out");
            self.sent(record, &write.bytes, false, *was_stop_owed);
        }
        let account = self.devices.get_mut(device).unwrap();
        if records.iter().any(|(record, _)| record.action == "stop") && !account.lit.is_empty() {
            account.is_stop_owed = true;
            self.count("Stops that a kill cut short with an output on");
        }
    }

    fn sent(&mut self, record: &v1::Record, bytes: &[u8], is_acked: bool, was_stop_owed: bool) {
        self.count("writes on the wire");
        let account = self.account(record);
        if record.action != "stop" {
            assert!(!was_stop_owed, "an owed Stop was not sent before {record:?}");
            let is_holder = account.lease_holder.as_ref().is_none_or(|own| *own == record.caller);
            let is_holder = is_holder || record.action == "procedure_put_back";
            assert!(is_holder && record.caller != "viewer", "it had no right to {record:?}");
        }
        for (register, byte) in (bytes[0]..).zip(&bytes[1..]) {
            let own = OUTPUTS.iter().filter(|each| (each.0, each.2) == (&record.chip, register));
            for &(_, field, _, mask, off) in own {
                if byte & mask == off {
                    account.sent_on.retain(|own| *own != field);
                    account.lit.retain(|own| *own != field || !is_acked);
                } else if !account.sent_on.contains(&field) {
                    let is_allowed = account.state.1 != DeviceState::Tripped
                        && asks_for(record, field, account.state.1);
                    assert!(is_allowed, "{field} was switched on unasked: {record:?}");
                    account.sent_on.extend(is_acked.then_some(field));
                    let is_new = field != OUTLASTS_STOP && !account.lit.contains(&field);
                    account.lit.extend(is_new.then_some(field));
                }
            }
        }
    }

    fn account(&mut self, record: &v1::Record) -> &mut Account {
        self.devices.get_mut(&record.device).unwrap()
    }
}

/// An AN5163K's only outputs are two levels, which any adjustment of a running one may raise.
fn asks_for(record: &v1::Record, field: &str, state: DeviceState) -> bool {
    let is_plain_set = record.action == "set" && !record.details.contains_key("profile");
    matches!(&*record.action, "start" | "service_start")
        || (is_plain_set && record.changes.iter().any(|change| change.field == field))
        || (record.chip == "an5163k"
            && (record.action == "initialize" || state == DeviceState::Running))
}

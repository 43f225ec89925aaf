//! The short names that enum values go by in the log, in JSON and in messages.

use crate::v1;

/// An enum whose values have short lower-case names: `WRITE_OUTCOME_NOT_SENT` is `not_sent`.
pub trait Named: Sized {
    /// The value's short name.
    fn name(&self) -> String;

    /// The value with this short name, in any case.
    fn from_name(name: &str) -> Option<Self>;
}

macro_rules! named {
    ($($type:ident: $prefix:literal,)*) => {$(
        impl Named for v1::$type {
            fn name(&self) -> String {
                self.as_str_name()[$prefix.len()..].to_ascii_lowercase()
            }

            fn from_name(name: &str) -> Option<Self> {
                Self::from_str_name(&[$prefix, &name.to_ascii_uppercase()].concat())
            }
        }
    )*};
}

named! {
    AlignEnding: "ALIGN_ENDING_",
    CpkNote: "CPK_NOTE_",
    DeviceState: "DEVICE_STATE_",
    ErrorReason: "ERROR_REASON_",
    FieldClass: "FIELD_CLASS_",
    FieldKind: "FIELD_KIND_",
    FindingKind: "FINDING_KIND_",
    G2Advice: "G2_ADVICE_",
    Group: "GROUP_",
    ImageFormat: "IMAGE_FORMAT_",
    LineState: "LINE_STATE_",
    ProcedureEnding: "PROCEDURE_ENDING_",
    QuestionKind: "QUESTION_KIND_",
    RequestResult: "REQUEST_RESULT_",
    Role: "ROLE_",
    RunEnding: "RUN_ENDING_",
    StoredState: "STORED_STATE_",
    Verdict: "VERDICT_",
    WriteOutcome: "WRITE_OUTCOME_",
}

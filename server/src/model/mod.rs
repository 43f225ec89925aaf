//! Models: how a unit of one type is taken through a station. Nothing here does I/O.

pub(crate) mod entry;

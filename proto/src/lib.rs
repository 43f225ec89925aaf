//! The crtbench gRPC API, generated from the .proto files beside this crate.

mod measurement;
mod names;
mod nominal;

pub use names::Named;

/// Every .proto file as an encoded `FileDescriptorSet`, with comments and register maps.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The `domain` of the `google.rpc.ErrorInfo` on every error that a server raises itself.
pub const ERROR_DOMAIN: &str = "crtbench";

/// On a client's own retry, the milliseconds since its first attempt. A Stop within them cancels a Start.
pub const AGE_HEADER: &str = "crtbench-age-ms";

/// What every chip shares.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("crtbench.v1");

    impl Record {
        /// For the end of a unit's visit: each thing that spoke against a pass.
        pub fn findings(&self) -> Vec<&str> {
            self.details.get("findings").into_iter().flat_map(|all| all.lines()).collect()
        }
    }
}

macro_rules! chip_packages {
    ($($chip:ident),*) => {$(
        #[doc = concat!("The typed service of the `", stringify!($chip), "`.")]
        pub mod $chip {
            /// Version 1.
            #[allow(missing_docs)]
            pub mod v1 {
                include!(concat!(env!("OUT_DIR"), "/crtbench.", stringify!($chip), ".v1.rs"));
            }
        }
    )*};
}

chip_packages!(an5163k, cxa1870s, stv2162, stv2216, stv6888);

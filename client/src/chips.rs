//! The typed methods of each chip.

use crate::device::command;
use crate::link::rpc;
use crate::{Bench, Device, Result, v1};

macro_rules! chips {
    ($($chip:ident: $marker:ident, $module:ident::$client:ident $(, $status:ident)?;)*) => {$(
        #[doc = concat!("The messages and enums of the `", stringify!($chip), "`.")]
        pub mod $chip {
            use $module::$client;
            pub use crtbench_proto::$chip::v1::*;

            use super::*;

            /// Marks a [`Device`] that has this chip.
            #[derive(Clone, Copy, Debug)]
            pub struct $marker;

            impl Bench {
                #[doc = concat!("A typed handle on a device whose chip is the `", stringify!($chip), "`.")]
                pub fn $chip(&self, name: impl Into<String>) -> Device<$marker> {
                    Device::new(self, name.into())
                }
            }

            impl Device<$marker> {
                /// Its state and the values last sent.
                pub async fn get(&self) -> Result<GetResponse> {
                    let message = GetRequest { device: self.name().to_owned() };
                    self.link.call(rpc!($client::get), message).await
                }

                /// Sends the fields that are present and alters no others.
                pub async fn set(&self, settings: Settings) -> Result<v1::Receipt> {
                    let (settings, steps) = (Some(settings), Default::default());
                    let reply = command!(self, $client::set, SetRequest { settings, steps })?;
                    Ok(reply.receipt.unwrap_or_default())
                }

                /// Adds to the code last sent for one field.
                pub async fn step(&self, field: impl Into<String>, by: i32) -> Result<v1::Receipt> {
                    let steps = [(field.into(), by)].into();
                    let reply = command!(self, $client::set, SetRequest { settings: None, steps })?;
                    Ok(reply.receipt.unwrap_or_default())
                }

                /// Writes every register, outputs off, with these values in place of the defaults.
                pub async fn initialize(&self, settings: Settings) -> Result<v1::Receipt> {
                    let settings = Some(settings);
                    let reply = command!(self, $client::initialize, InitializeRequest { settings })?;
                    Ok(reply.receipt.unwrap_or_default())
                }

                $(
                    /// Reads the chip's status now.
                    pub async fn read_status(&self) -> Result<$status> {
                        let message = ReadStatusRequest { device: self.name().to_owned() };
                        let reply = self.link.call(rpc!($client::read_status), message).await?;
                        Ok(reply.status.unwrap_or_default())
                    }
                )?
            }
        }
    )*};
}

chips! {
    an5163k: An5163k, an5163k_service_client::An5163kServiceClient;
    cxa1870s: Cxa1870s, cxa1870s_service_client::Cxa1870sServiceClient, Status;
    stv2162: Stv2162, stv2162_service_client::Stv2162ServiceClient, Status;
    stv2216: Stv2216, stv2216_service_client::Stv2216ServiceClient, Status;
    stv6888: Stv6888, stv6888_service_client::Stv6888ServiceClient, Status;
}

impl Device<stv6888::Stv6888> {
    /// Finds out which sync signals are present now. The chip's own flags only ever latch on.
    pub async fn detect_sync(&self) -> Result<stv6888::Status> {
        use stv6888::stv6888_service_client::Stv6888ServiceClient;
        let reply =
            command!(self, Stv6888ServiceClient::detect_sync, stv6888::DetectSyncRequest {})?;
        Ok(reply.status.unwrap_or_default())
    }
}

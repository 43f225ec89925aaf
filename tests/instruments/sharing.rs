//! An instrument among the station's other work.

use super::analysers::{READING, ca410, station};
use super::stand_in::{Act, CABLES};
use super::*;

#[tokio::test]
async fn a_meter_that_hangs_has_one_user_and_holds_up_neither_stop_nor_shutdown() {
    for cable in CABLES {
        let meter = ca410(cable).await;
        let station = station("ca410", &meter, "timeout_ms = 3600000").await;
        let device = station.rig.device("stv6888");
        device.initialize([]).await.unwrap();
        device.start().await.unwrap();
        meter.plan("MES,1", Act::SayLate(READING.into()));
        let reading = tokio::spawn(station.read());
        meter.until_a_reply_is_held().await;

        assert_eq!(station.list().await[0].user, "anonymous@127.0.0.1");
        assert_has(&status(station.read().await, "BUSY"), "in use by anonymous@127.0.0.1");
        status(station.zero().await, "BUSY");
        device.stop().await.unwrap();
        assert!(!outputs_on(&device).await && !reading.is_finished());
        station.rig.shut_down().await;
        status(reading.await.unwrap(), "SHUTTING_DOWN");
    }
}

#[tokio::test]
async fn a_simulated_meter_looks_at_the_named_device_or_else_at_one_with_a_colour() {
    let station = Station::with_meter("kind = 'sim'").await;
    assert_eq!(station.read().await.unwrap().identity, "sim");
    assert!(station.read().await.unwrap().values.contains_key("low_x"));
    assert!(!station.read_on("stv6888").await.unwrap().values.contains_key("low_x"));
    status(station.read_on("absent").await, "NOT_FOUND");
    assert_has(&status(station.show("dots", "").await, "NOT_FOUND"), "Add a [[generator]]");
}

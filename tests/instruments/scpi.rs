//! Voltmeters and counters.

use super::analysers::station;
use super::stand_in::{Act, CABLES, Cable, StandIn};
use super::*;

const QUERY: &str = "MEAS:VOLT:DC?";

pub async fn voltmeter(cable: Cable) -> StandIn {
    StandIn::new(cable, b'\n', |command| match command {
        "*IDN?" => "HEWLETT-PACKARD,34401A,0,11-5-2\r\n".into(),
        "SYST:ERR?" => "+0,\"No error\"\r\n".into(),
        QUERY => "+1.15020000E+02\r\n".into(),
        "READ?" => "31469\n".into(),
        _ => Vec::new(),
    })
    .await
}

#[tokio::test]
async fn a_voltmeter_needs_only_a_port_and_its_nonsense_is_refused() {
    for cable in CABLES {
        let meter = voltmeter(cable).await;
        let station = station("scpi", &meter, "").await;
        let reading = station.read().await.unwrap();
        assert_eq!((reading.values["value"], &*reading.units["value"]), (115.02, "V"));
        assert_eq!(reading.identity, "HEWLETT-PACKARD,34401A,0,11-5-2");
        assert_eq!(meter.heard(), "*IDN? MEAS:VOLT:DC?");
        for (reply, advice) in [
            ("+9.90000000E+37\n", "overload"),
            ("-9.9E37\n", "overload"),
            ("9.91E+37\n", "no value to give"),
            ("inf\n", "one bare number"),
            ("115 mV\n", "one bare number"),
            ("1.0,2.0\n", "one bare number"),
        ] {
            meter.say(QUERY, reply);
            assert_fails(station.read().await, advice);
            assert_eq!(station.value("value").await, 115.02);
        }
        meter.plan(QUERY, Act::PullCable);
        assert_fails(station.read().await, "check the cable");
        assert_eq!(station.value("value").await, 115.02);
        assert_has(&status(station.zero().await, "UNSUPPORTED"), "has no zeroing");
    }
}

#[tokio::test]
async fn a_counter_is_set_up_and_a_command_that_it_refuses_is_named() {
    let meter = voltmeter(Cable::Pty).await;
    let keys = "setup = ['CONF:FREQ'], query = 'READ?', quantity = 'f', unit = 'Hz', baud = 19200";
    let station = station("scpi", &meter, keys).await;
    meter.say("SYST:ERR?", "-113,\"Undefined header\"\n");
    assert_fails(station.read().await, "it refused `CONF:FREQ`: -113,\"Undefined header\"");
    meter.heard();
    let reading = station.read().await.unwrap();
    assert_eq!((reading.values["f"], &*reading.units["f"]), (31469.0, "Hz"));
    assert_eq!(meter.heard(), "*IDN? *CLS CONF:FREQ SYST:ERR? READ?");
}

#[tokio::test]
async fn neither_a_late_number_nor_the_rest_of_a_stray_one_is_taken_for_the_next() {
    for cable in CABLES {
        let meter = voltmeter(cable).await;
        let station = station("scpi", &meter, "").await;
        for command in ["*IDN?", QUERY] {
            let late =
                if command == QUERY { "+1.0\n" } else { "HEWLETT-PACKARD,34401A,0,11-5-2\n" };
            meter.plan(command, Act::SayLate(late.into()));
            let reading = tokio::spawn(station.read());
            meter.until_a_reply_is_held().await;
            reading.abort();
            station.until_free().await;
            assert_eq!(station.value("value").await, 115.02);
        }
        meter.say(QUERY, "+1.0\n+2.");
        meter.say("*IDN?", "5\nA,B,C,D\n");
        assert_eq!(station.value("value").await, 1.0);
        let reading = station.read().await.unwrap();
        assert_eq!((reading.values["value"], &*reading.identity), (115.02, "A,B,C,D"));
    }
}

//! The CA-410 and the CA-310.

use super::stand_in::{Act, CABLES, Cable, StandIn};
use super::*;

const IDENTITY: &str = "OK00,CA-410,00800,CA-VP427A       ,Ver.1.80.0002,80000001,\r";
pub const READING: &str = "OK00,P1,0,0.3362781,0.3559744,12.563168,-0.01,-99999999\r";

pub async fn ca410(cable: Cable) -> StandIn {
    StandIn::new(cable, b'\r', |command| {
        let reply = match command {
            "IDO,0,1" => IDENTITY,
            "MES,1" => READING,
            "STR,23" => "OK00,2\r",
            "STR,6" => "OK00,1\r",
            "COM,0" | "COM,1" | "SCS,3" | "SCS,4,59.94" | "MDS,0" | "MCH,0" | "MCH,7" | "FSC,1"
            | "LUS,1" | "ZRC" => "OK00\r",
            _ => "ER10\r",
        };
        reply.into()
    })
    .await
}

async fn ca310(cable: Cable) -> StandIn {
    StandIn::new(cable, b'\n', |command| match command {
        "MES" => "OK00,P1 3130;3290;200.0\r".into(),
        "COM,0" | "COM,2" | "SCS,1" | "SCS,3" | "MDS,0" | "ZRC" => "OK00\r".into(),
        _ => "ER10\r".into(),
    })
    .await
}

pub async fn station(kind: &str, meter: &StandIn, keys: &str) -> Station {
    Station::with_meter(&format!("kind = '{kind}', port = '{}', {keys}", meter.port)).await
}

#[tokio::test]
async fn a_ca410_is_set_up_once_is_read_and_leaves_remote_mode_at_shutdown() {
    for cable in CABLES {
        let meter = ca410(cable).await;
        let station = station("ca410", &meter, "").await;
        let reading = station.read().await.unwrap();
        let values = [("x", 0.3362781), ("y", 0.3559744), ("Y", 12.563168)];
        assert_eq!(reading.values, values.map(|(name, value)| (name.into(), value)).into());
        assert_eq!(reading.units["Y"], "cd/m²");
        assert_eq!(reading.identity, "CA-410 00800 CA-VP427A Ver.1.80.0002 80000001, channel 0");
        assert_eq!(reading.warnings, [""; 0]);
        assert_eq!(meter.heard(), "COM,1 IDO,0,1 SCS,3 MDS,0 MCH,0 STR,23 STR,6 MES,1");
        station.read().await.unwrap();
        station.rig.shut_down().await;
        until("COM,0", async || meter.heard().ends_with("COM,0")).await;
    }
}

#[tokio::test]
async fn a_ca410_gets_its_configured_settings_and_is_taken_out_of_foot_lamberts() {
    let meter = ca410(Cable::Pty).await;
    let station = station("ca410", &meter, "sync = 59.94, channel = 7, speed = 'fast'").await;
    meter.say("STR,6", "OK00,0\r");
    station.read().await.unwrap();
    assert_has(&meter.heard(), "SCS,4,59.94 MDS,0 MCH,7 FSC,1 STR,23 STR,6 LUS,1 STR,6 MES,1");
    (0..2).for_each(|_| meter.say("STR,6", "OK00,0\r"));
    assert_fails(station.read().await, "it stays in fL");
    assert_eq!(meter.heard(), "STR,23 STR,6 LUS,1 STR,6");
}

#[tokio::test]
async fn a_ca410_is_zeroed_only_when_asked() {
    let meter = ca410(Cable::Tcp).await;
    let station = station("ca410", &meter, "").await;
    meter.say("STR,23", "OK00,0\r");
    let advice = "cover its probe, and run `crtbench meter zero m`";
    assert_fails(station.read().await, &format!("meter `m`: it has not been zeroed; {advice}"));
    meter.say("STR,23", "OK00,1\r");
    assert_has(&station.read().await.unwrap().warnings[0], advice);
    assert!(!meter.heard().contains("ZRC"));
    meter.say("ZRC", "ER21\r");
    assert_fails(station.zero().await, "light reached it during zeroing");
    station.zero().await.unwrap();
    assert!(meter.heard().ends_with("ZRC"));
}

#[tokio::test]
async fn a_ca410s_doubts_are_warnings_and_its_nonsense_is_refused() {
    for cable in CABLES {
        let meter = ca410(cable).await;
        let station = station("ca410", &meter, "").await;
        meter.say("MES,1", &READING.replace("OK00", "OK70"));
        let warnings = station.read().await.unwrap().warnings;
        assert_eq!(warnings.len(), 3);
        for (warning, word) in warnings.iter().zip(["temperature", "guaranteed range", "battery"]) {
            assert_has(warning, word);
        }
        for (right, wrong, advice) in [
            ("OK00", "OK01", "another probe"),
            ("OK00", "OK10", "set `sync`"),
            ("OK00", "OK16", "does not know that flag"),
            ("0.3362781", "-0.063", "x = -0.063"),
            ("0.3559744", "0.7", "no colour"),
            ("0.3559744", "-99999999", "no colour"),
            ("12.563168", "-99999999", "it gave no value"),
            ("12.563168", "-3", "which cannot be"),
            ("12.563168", "NaN", "makes no sense"),
            ("12.563168", "12.\u{0}63", "12.\\u{0}63"),
            ("P1,0", "P1,5", "makes no sense"),
            ("563168,-0.01,-99999999", "", "makes no sense"),
            ("OK00", &"x".repeat(2000), "a line of over 1024 bytes"),
            (READING, "OK00\r", "makes no sense"),
            (READING, "ER10\r", "crtbench meter zero m"),
            (READING, "ER20\r", "no external sync"),
            (READING, "ER22\r", "outside its range"),
            (READING, "ER99\r", "switch it off and on"),
        ] {
            meter.say("MES,1", &READING.replace(right, wrong));
            assert_fails(station.read().await, advice);
            assert_eq!(station.value("Y").await, 12.563168, "after {wrong} on {cable:?}");
        }
    }
}

#[tokio::test]
async fn a_ca310_is_read_in_either_form_and_either_unit() {
    for cable in CABLES {
        let meter = ca310(cable).await;
        let station = station("ca310", &meter, "").await;
        let reading = station.read().await.unwrap();
        assert_eq!(["x", "y", "Y"].map(|name| reading.values[name]), [0.313, 0.329, 200.0]);
        assert_eq!(reading.identity, format!("ca310 on {}", meter.port));
        assert_eq!(meter.heard(), "COM,2 SCS,3 MDS,0 MES");
        meter.say("MES", "OK00,P1 3130;3290; 20.5;1.2\r\n");
        assert_eq!(station.value("Y").await, 20.5);
        for (reply, advice) in [
            ("ER10\r", "ring to 0-CAL, and run `crtbench meter zero m`"),
            ("ER50\r", "outside its range"),
            ("ER52\r", "too dark"),
            ("OK00,P1 9130;3290;200.0\r", "no colour"),
            ("OK00,P1 3130;3290\r", "makes no sense"),
        ] {
            meter.say("MES", reply);
            assert_fails(station.read().await, advice);
        }
        station.zero().await.unwrap();
        station.rig.shut_down().await;
        until("COM,0", async || meter.heard().ends_with("COM,0")).await;

        let station = self::station("ca310", &meter, "unit = 'fL', sync = 'pal'").await;
        assert_eq!(station.value("Y").await.round(), 685.0);
        assert_has(&meter.heard(), "SCS,1");
    }
}

/// Each kind, a stand-in for it, its command to measure, and a reading of 1 cd/m².
async fn each_analyser() -> Vec<(&'static str, StandIn, &'static str, String)> {
    let mut all = Vec::new();
    for cable in CABLES {
        all.push(("ca410", ca410(cable).await, "MES,1", READING.replace("12.563168", "1.0")));
        all.push(("ca310", ca310(cable).await, "MES", "OK00,P1 3130;3290;1.0\r".into()));
    }
    all
}

#[tokio::test]
async fn a_reply_that_comes_after_a_hang_up_is_not_taken_for_the_next() {
    for (kind, meter, measure, old) in each_analyser().await {
        let station = station(kind, &meter, "").await;
        for late in [old.as_str(), "ER22\r"] {
            meter.plan(measure, Act::SayLate(late.into()));
            let reading = tokio::spawn(station.read());
            meter.until_a_reply_is_held().await;
            reading.abort();
            station.until_free().await;
            assert!(station.value("Y").await > 10.0, "{kind} on {}", meter.port);
        }
    }
}

#[tokio::test]
async fn a_reply_that_comes_after_the_timeout_is_not_taken_for_the_next() {
    let trials = each_analyser().await.into_iter().map(async |(kind, meter, measure, old)| {
        let station = station(kind, &meter, "timeout_ms = 3000").await;
        meter.plan(measure, Act::SayLate(old));
        assert_fails(station.read().await, "no answer came in 3 s; check its power");
        assert!(station.value("Y").await > 10.0, "{kind} on {}", meter.port);
    });
    futures_util::future::join_all(trials).await;
}

#[tokio::test]
async fn a_reply_that_nobody_asked_for_is_discarded() {
    for (kind, meter, measure, old) in each_analyser().await {
        let station = station(kind, &meter, "").await;
        meter.say(measure, &old.repeat(2));
        assert_eq!(station.value("Y").await, 1.0);
        assert!(station.value("Y").await > 10.0, "{kind} on {}", meter.port);
    }
}

#[tokio::test]
async fn a_pulled_cable_fails_one_reading_and_the_next_connects_again() {
    for (kind, meter, measure, _) in each_analyser().await {
        let station = station(kind, &meter, "").await;
        meter.plan(measure, Act::PullCable);
        assert_fails(station.read().await, "check the cable and the power");
        meter.heard();
        station.read().await.unwrap();
        assert_has(&meter.heard(), "SCS,3");
    }
}

#[tokio::test]
async fn a_port_that_cannot_be_used_says_why() {
    let station = Station::with_meter("kind = 'ca410', port = 'tty'").await;
    assert_fails(station.read().await, "check that the meter is plugged in");
    station.script("tty", "");
    assert_fails(station.read().await, "it is not a serial port");
    assert_eq!(station.file("tty"), "");

    let meter = ca410(Cable::Pty).await;
    let (first, second) =
        (self::station("ca410", &meter, "").await, self::station("ca410", &meter, "").await);
    first.read().await.unwrap();
    assert_fails(second.read().await, "another program is using it");
}

//! Maps that are released to the line, and its view of what each unit's EEPROM holds.

use crtbench_client::v1::Verdict;
use crtbench_client::{Named, stored_map};

use super::*;
use crate::eeprom::{MAP, alter_unseen, cells, fitted, import_map, program, tear, write};

async fn station(line: &Postgres, name: &str) -> Rig {
    let folder = folder(line, name).await;
    folder.edit_config("poll_ms", &format!("{}\npoll_ms", fitted("24c04")));
    let rig = Rig::on(folder).await;
    until_sent(&rig).await;
    rig
}

async fn viewed(line: &Postgres, rig: &Rig) -> String {
    until_sent(rig).await;
    line.query("SELECT state FROM eeproms WHERE unit = 'A'").await.concat()
}

/// Ends the visit, and gives the state once the view has been found to agree with the report.
async fn leave(line: &Postgres, rig: &Rig) -> String {
    rig.unit("A").end(Verdict::Pass).await.unwrap();
    let state = viewed(line, rig).await;
    assert_eq!(state, rig.unit("A").report().await.unwrap().stored[0].state().name());
    tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    state
}

#[tokio::test]
async fn the_view_and_the_report_agree_on_what_is_stored_wherever_the_unit_goes() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    import_map(&first, MAP).await.unwrap();
    adjust(&first, "A", 70).await;
    program(&first, "A").await.unwrap();
    assert_eq!(viewed(&line, &first).await, "on_bench");
    assert_eq!(leave(&line, &first).await, "current");

    adjust(&second, "A", 71).await;
    assert_eq!(leave(&line, &second).await, "outdated");
    assert_has(
        &line.query("SELECT findings[1] FROM verdicts").await[0],
        "stored as 70, and is now 71",
    );
    adjust(&second, "A", 1).await;
    second.device("stv6888").select_mode("vga").await.unwrap();
    second.device("stv6888").set([code("v_size", 70)]).await.unwrap();
    assert_eq!(leave(&line, &second).await, "current");

    first.unit("A").begin(["stv6888"]).await.unwrap();
    tear(&first, &[7; 512]).await;
    assert_eq!(leave(&line, &first).await, "half_written");
    first.unit("A").begin(["stv6888"]).await.unwrap();
    first.eeprom("nvm").restore(None).await.unwrap();
    assert_eq!(leave(&line, &first).await, "current");
    assert_eq!(line.query("SELECT map FROM eeproms").await, ["m@1"]);
    let good = cells(&first).await;
    for (at, state) in [(0x110, "not_programmed"), (0x1ff, "current")] {
        first.unit("A").begin(["stv6888"]).await.unwrap();
        alter_unseen(&first, &good, at).await;
        assert_eq!(leave(&line, &first).await, state);
    }
    first.unit("A").begin(["stv6888"]).await.unwrap();
    write(&first, &[7; 512]).await.unwrap();
    first.eeprom("nvm").restore(None).await.unwrap();
    assert_eq!(leave(&line, &first).await, "current");
    second.unit("A").begin(["nvm"]).await.unwrap();
    write(&second, &[7; 512]).await.unwrap();
    assert_eq!(leave(&line, &second).await, "not_programmed");

    // A station can store the values that another left the unit with.
    first.unit("A").begin(["nvm"]).await.unwrap();
    program(&first, "A").await.unwrap();
    assert_eq!(leave(&line, &first).await, "current");
}

#[tokio::test]
async fn a_half_written_part_follows_its_unit_and_so_does_its_mending() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    import_map(&first, MAP).await.unwrap();
    import_map(&second, MAP).await.unwrap();
    adjust(&first, "A", 70).await;
    tear(&first, &[7; 512]).await;
    assert_eq!(leave(&line, &first).await, "half_written");

    second.unit("A").begin(["nvm"]).await.unwrap();
    assert_has(&refused(program(&second, "A").await, ErrorReason::HalfWritten), "one record");
    refused(second.eeprom("nvm").restore(None).await, ErrorReason::WrongState);
    write(&second, &[0; 512]).await.unwrap();
    program(&second, "A").await.unwrap();
    assert_eq!(leave(&line, &second).await, "current");

    first.unit("A").begin(["nvm"]).await.unwrap();
    assert_has(
        &refused(first.eeprom("nvm").restore(None).await, ErrorReason::WrongState),
        "two record",
    );
    assert!(!first.eeproms().await.unwrap()[0].half_written);
}

#[tokio::test]
async fn the_view_keeps_the_order_of_writes_through_an_outage_and_shares_the_reports_doubts() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    // The station that writes last has been away for longest.
    for (rig, name) in [(&first, "one"), (&second, "two")] {
        let map = MAP.replace("field", "mode = 'vga', field");
        import_map(rig, &map).await.unwrap();
        cut_off(&line, name).await;
        until_problem(rig, LineState::Away, "").await;
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
    let chip = |rig: &Rig| rig.device("stv6888");
    for rig in [&second, &first] {
        adjust(rig, "A", 1).await;
        chip(rig).select_mode("vga").await.unwrap();
        chip(rig).set([code("v_size", 70)]).await.unwrap();
        program(rig, "A").await.unwrap();
        rig.unit("A").end(Verdict::Pass).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
    let_in(&line, "one").await;
    let_in(&line, "two").await;
    until_sent(&second).await;
    assert_eq!(viewed(&line, &first).await, "current");
    assert_eq!(line.query("SELECT station FROM eeproms").await, ["one"]);

    // A bare Initialize leaves a mode's values alone, and a failed write in any mode does not.
    adjust(&first, "A", 5).await;
    chip(&first).initialize([]).await.unwrap();
    assert!(first.unit("A").report().await.unwrap().findings.is_empty());
    chip(&first).select_mode("svga").await.unwrap();
    chip(&first).set([code("v_size", 6)]).await.unwrap();
    chip(&first).inject(nack(0, 4)).await.unwrap();
    chip(&first).set([code("v_size", 7)]).await.unwrap_err();
    assert_eq!(leave(&line, &first).await, "outdated");
}

#[tokio::test]
async fn a_released_map_reaches_every_station_and_comes_back_if_the_line_loses_it() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    import(&first, "m", "stv6888", "v_size = 1").await.unwrap();
    first.release_profile(latest("m"), Default::default()).await.unwrap();
    import_map(&first, MAP).await.unwrap();
    for _ in 0..2 {
        let own = v1::MapRef { name: "m".into(), version: 0 };
        let released = first.release_map(own, Default::default()).await.unwrap().map.unwrap();
        assert_eq!((&*released.name, released.version), ("line/m", 1));
    }
    until("its copy", async || second.map_versions("line/m").await.is_ok()).await;
    assert_eq!(second.profiles().await.unwrap().len(), 1);

    drop(first.shut_down().await);
    let folder = second.shut_down().await;
    line.query("ALTER TABLE profiles DISABLE TRIGGER append_only").await;
    line.query("DELETE FROM profiles").await;
    let second = Rig::on(folder).await;
    until_sent(&second).await;
    assert_eq!(
        line.query("SELECT name FROM profiles ORDER BY name").await,
        ["line/m", "map:line/m"]
    );
    adjust(&second, "A", 70).await;
    let receipt = second.unit("A").program("nvm", stored_map("line/m", 0)).await.unwrap();
    assert_eq!(receipt.record.unwrap().details["map"], "line/m@1");
}

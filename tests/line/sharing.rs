//! Released profiles, and the views.

use super::*;

#[tokio::test]
async fn a_released_profile_reaches_each_station_is_kept_and_is_not_applied() {
    let mut line = postgres!();
    let (first, second) =
        (station(&line, "one").await, station(&line, "two").await.initialized().await);
    for (size, version) in [(70, 1), (70, 1), (80, 2)] {
        import(&first, "tall", "stv6888", &format!("v_size = {size}")).await.unwrap();
        let released = first.release_profile(latest("tall"), Default::default()).await.unwrap();
        let profile = released.profile.unwrap();
        assert_eq!((&*profile.name, profile.version), ("line/tall", version));
    }
    until("the copy", async || {
        second.profile(crtbench_client::version("line/tall", 2)).await.is_ok()
    })
    .await;
    assert_eq!(second.sent("stv6888"), "");
    assert_has(
        &refused(second.profile(latest("tall")).await, ErrorReason::NotFound),
        "from line/tall",
    );

    line.kill();
    let second = second.restart().await.initialized().await;
    second.device("stv6888").apply_profile(latest("line/tall")).await.unwrap();
    assert_eq!(second.sent("stv6888"), "0750");
    refused(
        first.release_profile(latest("tall"), Default::default()).await,
        ErrorReason::LineUnavailable,
    );
}

#[tokio::test]
async fn the_views_agree_with_the_report_and_give_spread_and_drift() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    for (serial, size) in [("SN-1", 50), ("SN-2", 60), ("SN-2", 62), ("SN-3", 66), ("SN-4", 70)] {
        visit(&first, serial, size).await;
    }
    // A visit that only initializes must not hide the values of the one before.
    let unit = second.unit("SN-1");
    unit.begin(["stv6888", "stv2216"]).await.unwrap();
    second.device("stv6888").initialize([]).await.unwrap();
    second.device("stv2216").initialize([]).await.unwrap();
    second.device("stv2216").select_mode("pal").await.unwrap();
    let height = v1::Measurement {
        name: "height".into(),
        value: 231.5,
        low: Some(228.0),
        ..Default::default()
    };
    unit.measure([height]).await.unwrap();
    unit.end(v1::Verdict::Pass).await.unwrap();
    until_sent(&second).await;

    let mut reported = Vec::new();
    for v1::FinalValues { chip, mode, station, settings, .. } in unit.report().await.unwrap().values
    {
        reported.extend(
            settings.iter().map(|(field, code)| format!("{chip} {mode} {field} {code} {station}")),
        );
    }
    let sql = "SELECT concat_ws(' ', chip, mode, field, value, station) FROM final_values WHERE unit = 'SN-1'";
    let mut viewed = line.query(sql).await;
    viewed.sort();
    reported.sort();
    assert_eq!(viewed, reported);
    assert!(viewed.contains(&"stv6888  v_size 50 one".into()));
    let sql =
        "SELECT concat_ws(' ', unit, station, mode, name, value, low, high) FROM measurements";
    assert_eq!(line.query(sql).await, ["SN-1 two  height 231.5 228"]);

    line.query("UPDATE results SET ended = now() - (unit = 'SN-1')::int * interval '2 days'").await;
    let request = v1::ListSpreadRequest {
        field: "v_size".into(),
        chip: "stv6888".into(),
        days: 2,
        ..Default::default()
    };
    let [row] = &second.spread(request).await.unwrap()[..] else { panic!("expected one day") };
    assert_eq!((row.units, row.lowest, row.mean, row.highest), (3, 62, 66.0, 70));
    assert_eq!((row.deviation, row.drift), (Some(4.0), Some(16.0)));

    let url = second.url();
    let run = async |line: &'static str| {
        let url = url.clone();
        tokio::task::spawn_blocking(move || crtbench(&url, line)).await.unwrap().unwrap()
    };
    assert_has(&run("line spread").await, "62-70  66.00  4.00  +16.00");
    assert_has(&run("line stations").await, &first.url());
    assert_has(&run("--json status").await, r#""line":{"state":"online","backlog":0"#);
}

#[tokio::test]
async fn the_views_keep_backslashes_and_replace_only_a_nul() {
    let line = postgres!();
    line.query("CREATE DATABASE bytes ENCODING SQL_ASCII TEMPLATE template0").await;
    let texts = [r"C:\u0000x", r"\\u0000", r"\\\u0000\", "a\0b", "\\\0u0000", r"\u005c"];
    for database in ["postgres", "bytes"] {
        let url = format!("{}?dbname={database}", line.url("admin"));
        let rig = Rig::on(folder_at(&url, "one")).await.initialized().await;
        for text in texts {
            let device = rig.device("stv6888").with_reason(text);
            refused(device.set([code(text, 1)]).await, ErrorReason::UnknownField);
        }
        // A serial has a column of its own, and text there cannot hold a NUL either.
        rig.unit("SN\0-1").begin(["stv6888"]).await.unwrap_err();
        until_sent(&rig).await;

        let sql = "SELECT intent ->> 'reason', outcome::text FROM records WHERE action = 'set' ORDER BY seq";
        let mut connection = sqlx::PgConnection::connect(&url).await.unwrap();
        let rows: Vec<(String, String)> =
            sqlx::query_as(sql).fetch_all(&mut connection).await.unwrap();
        assert_eq!(rows.len(), texts.len());
        for (text, (reason, outcome)) in texts.into_iter().zip(rows) {
            let expected = text.replace('\0', "\u{fffd}");
            assert_eq!(reason, expected);
            assert_has(&outcome, &expected.replace('\\', r"\\"));
        }
    }
}

#[tokio::test]
async fn a_list_of_stations_that_outgrows_one_reply_comes_whole() {
    let line = postgres!();
    let rig = station(&line, "one").await;
    line.query(
        "INSERT INTO logs (station, problem) \
         SELECT 'st' || number, repeat('x', 5000) FROM generate_series(1000, 1999) AS number",
    )
    .await;
    let stations = rig.stations().await.unwrap();
    assert!(stations.iter().map(prost::Message::encoded_len).sum::<usize>() > 4 << 20);
    let others = (1000..2000).map(|number| format!("st{number}"));
    assert!(
        stations.into_iter().map(|each| each.name).eq(["one".into()].into_iter().chain(others))
    );
}

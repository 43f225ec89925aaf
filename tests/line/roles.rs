//! Stations that are not superusers, and databases that they cannot write to.

use super::*;

/// The roles and the database that the manual gives. Gives a role's URL.
pub async fn as_documented(line: &Postgres) -> impl Fn(&str) -> String + use<> {
    let manual = include_str!("../../docs/line.md").split_once("## Roles").unwrap().1;
    let script = manual.split_once("```sql").unwrap().1.split_once("```").unwrap().0;
    let url = format!("{}?dbname=line1", line.url("ROLE"));
    let url = move |role: &str| url.replace("ROLE", role);
    let (outside, inside) = script.split_once(r"\connect line1").unwrap();
    for statement in outside.split_inclusive(";\n") {
        line.query(statement).await;
    }
    run(&url("admin"), inside).await.unwrap();
    url
}

async fn run(url: &str, sql: &str) -> sqlx::Result<()> {
    let mut connection = sqlx::PgConnection::connect(url).await?;
    sqlx::raw_sql(sqlx::AssertSqlSafe(sql.to_owned())).execute(&mut connection).await.map(drop)
}

/// Does each kind of thing that a station does with the line.
pub async fn work(bench: &Bench, v_size: u32) {
    until_sent(bench).await;
    visit(bench, "SN-1", v_size).await;
    until_sent(bench).await;
    release(bench, v_size).await.unwrap();
    bench.stations().await.unwrap();
    assert!(!bench.spread(Default::default()).await.unwrap().is_empty());
    assert_eq!(bench.unit("SN-1").report().await.unwrap().caveats, [""; 0]);
}

#[tokio::test]
async fn the_manuals_roles_serve_two_stations_and_a_reader() {
    let line = postgres!();
    let url = as_documented(&line).await;
    line.query("CREATE ROLE st4 LOGIN IN ROLE crtbench; ALTER ROLE st4 SET role = crtbench").await;
    for (name, size) in [("st3", 10), ("st4", 20)] {
        let folder = folder_at(&url(name), name);
        assert_has(&check(&folder), "is ready");
        let rig = Rig::on(folder).await;
        work(&rig, size).await;
        rig.shut_down().await;
    }
    for view in ["final_values", "control_spread", "measurements", "records", "stations"] {
        run(&url("reports"), &format!("SELECT * FROM {view}")).await.unwrap();
    }
    run(&url("reports"), "UPDATE logs SET backlog = 1").await.unwrap_err();
    // The station that made the tables owns none, so its role can go when it does.
    line.query("DROP ROLE st3").await;
}

#[tokio::test]
async fn a_role_that_lacks_a_right_is_told_the_grant_which_is_then_enough() {
    let line = postgres!();
    for (name, lack, size) in [("one", "may not create", 10), ("two", "may not use", 20)] {
        line.query(&format!("CREATE ROLE {name} LOGIN")).await;
        let folder = folder_at(&line.url(name), name);
        let finding = check(&folder);
        assert_has(&finding, lack);
        let (rig, grant) = (Rig::on(folder).await, remedy(&finding, "GRANT"));
        until_problem(&rig, LineState::Away, grant).await;
        line.query(grant).await;
        assert_has(&check(&rig.folder), "is ready");
        work(&rig, size).await;
        rig.shut_down().await;
    }
}

#[tokio::test]
async fn a_station_that_does_not_own_the_released_schema_can_be_upgraded_first() {
    let line = postgres!();
    line.query(
        "CREATE ROLE one LOGIN; CREATE ROLE two LOGIN; GRANT CREATE ON SCHEMA public TO one, two",
    )
    .await;
    let dump = include_str!("../fixtures/0.1.0/line.sql");
    run(&line.url("one"), dump).await.unwrap();
    line.query("GRANT ALL ON ALL TABLES IN SCHEMA public TO two").await;
    let mut rigs = Vec::new();
    for (name, size, applied) in [("two", 10, "2"), ("one", 20, "6")] {
        let rig = Rig::on(folder_at(&line.url(name), name)).await;
        until_sent(&rig).await;
        release(&rig, size).await.unwrap();
        assert_eq!(line.query("SELECT max(version)::text FROM _sqlx_migrations").await, [applied]);
        rigs.push(rig);
    }
}

#[tokio::test]
async fn the_check_fails_a_database_that_cannot_take_records_and_changes_nothing() {
    let mut line = postgres!();
    let folder = folder(&line, "one").await;
    for (harm, cause, cure) in [
        (
            "ALTER ROLE one SET default_transaction_read_only = on",
            "read-only for the role one",
            "ALTER ROLE one RESET ALL",
        ),
        (
            "ALTER ROLE one SET search_path = absent",
            "may use no schema",
            "ALTER ROLE one RESET ALL",
        ),
        ("CREATE TABLE logs ()", "another program has made logs", "DROP TABLE logs"),
    ] {
        line.query(harm).await;
        assert_has(&check(&folder), cause);
        line.query(cure).await;
    }
    assert_has(&check(&folder), "is ready");
    assert_eq!(
        line.query("SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'").await,
        [""; 0]
    );

    let rig = Rig::on(folder).await;
    until_sent(&rig).await;
    line.make_standby();
    line.query("UPDATE _sqlx_migrations SET checksum = ''").await;
    assert_has(&check(&rig.folder), "not one that this server knows");
    line.switch_to_standby().await;
    assert_has(&check(&rig.folder), "read-only standby");
    until_problem(&rig, LineState::Away, "read-only standby").await;
}

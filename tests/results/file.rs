//! The file of summaries follows the log, whatever happens to either.

use std::fs;

use crtbench_client::v1::Verdict;
use sqlx::{ConnectOptions, Connection};

use super::*;

const FILE: &str = "audit.db-results";
const ALL: [u64; 6] = [5, 3, 5, 1, 2, 1];

#[tokio::test]
async fn a_file_that_is_deleted_or_damaged_is_made_again() {
    let rig = with_two_days().await;
    let path = rig.folder.path(FILE);
    assert_eq!(total(&rig, Default::default()).await, ALL);
    fs::remove_file(&path).unwrap();
    assert_eq!(total(&rig, Default::default()).await, ALL);
    fs::write(&path, [0x55; 9000]).unwrap();
    assert_eq!(total(&rig, Default::default()).await, ALL);
    for damage in [
        "UPDATE units SET summary = x'ffff' WHERE unit = 'C'",
        "DELETE FROM layouts",
        "DROP TABLE units",
        "PRAGMA user_version = 99",
    ] {
        let options = sqlx::sqlite::SqliteConnectOptions::new().filename(&path);
        let mut file = options.connect().await.unwrap();
        sqlx::raw_sql(damage).execute(&mut file).await.unwrap();
        file.close().await.unwrap();
        assert_eq!(total(&rig, Default::default()).await, ALL, "{damage}");
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_written_is_named_and_holds_up_no_write() {
    let rig = Rig::new().await;
    fs::create_dir(rig.folder.path(FILE)).unwrap();
    // The library would try again until its deadline.
    let mut client = v1::result_service_client::ResultServiceClient::new(rig.channel().await);
    let error = client.get_yield(v1::GetYieldRequest::default()).await.unwrap_err();
    assert_has(error.message(), FILE);
    visit(&rig, "A", 50, Verdict::Pass).await;
    fs::remove_dir(rig.folder.path(FILE)).unwrap();
    assert_eq!(agreeing_list(&rig).await, ["A pass 0"]);
}

#[tokio::test]
async fn a_restored_log_loses_the_units_that_its_backup_lacks() {
    let rig = Rig::new().await;
    visit(&rig, "A", 50, Verdict::Pass).await;
    let (mut backup, ..) = rig.server.station().back_up().await.unwrap();
    visit(&rig, "B", 50, Verdict::Pass).await;
    assert_eq!(agreeing_list(&rig).await, ["B pass 0", "A pass 0"]);

    let folder = rig.shut_down().await;
    std::io::copy(&mut backup, &mut fs::File::create(folder.path("audit.db")).unwrap()).unwrap();
    let rig = Rig::on(folder).await;
    for serial in ["C", "D"] {
        visit(&rig, serial, 50, Verdict::Fail).await;
    }
    assert_eq!(agreeing_list(&rig).await, ["D fail 0", "C fail 0", "A pass 0"]);
}

#[tokio::test]
async fn what_a_killed_server_had_not_summed_up_is_counted_by_the_next() {
    let folder = Folder::new("", "");
    let server = Process::server(&folder);
    let bench = server.connect().await;
    visit(&bench, "A", 50, Verdict::Fail).await;
    assert_eq!(agreeing_list(&bench).await, ["A fail 0"]);
    visit(&bench, "A", 51, Verdict::Pass).await;
    visit(&bench, "B", 51, Verdict::Pass).await;
    drop(server);
    let server = Process::server(&folder);
    assert_eq!(total(&server.connect().await, Default::default()).await, [2, 2, 2, 1, 0, 0]);
}

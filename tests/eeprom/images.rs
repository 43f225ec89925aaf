//! Whole images: reading, writing, faults and backups.

use std::time::Duration;

use crtbench_client::map_file;
use crtbench_client::v1::image::Source;
use crtbench_client::v1::{Verdict, WriteProtection};

use super::*;

async fn rig() -> Rig {
    let rig = Rig::with(&fitted("24c04")).await;
    write(&rig, &noise(512, 1)).await.unwrap();
    rig.sent("stv6888");
    rig
}

#[tokio::test]
async fn every_part_is_written_and_read_back_whole() {
    for (name, size) in
        ["01", "02", "04", "08", "16", "32", "64", "128", "256", "512"].into_iter().zip(7..)
    {
        let (rig, mut image) =
            (Rig::on(Folder::new(&fitted(&format!("24c{name}")), "")).await, noise(1 << size, 1));
        inject(&rig, Inject::WriteCycle(Duration::from_micros(200).try_into().unwrap())).await;
        // Enough of a large part to reach every bit of its locations.
        image
            .iter_mut()
            .enumerate()
            .filter(|(at, _)| *at > 2048 && at % 997 > 40)
            .for_each(|it| *it.1 = 0xff);
        let record = write(&rig, &image).await.unwrap();
        assert!(cells(&rig).await == image && record.registers == image, "24c{name}");
        assert!(rig.eeprom("nvm").read().await.unwrap() == image);
    }
}

#[tokio::test]
async fn only_what_differs_is_written_and_the_record_has_the_old_and_the_new() {
    let (rig, old) = (rig().await, noise(512, 1));
    let mut new = old.clone();
    [new[0x0f], new[0x110], new[0x112]] = [1, 2, 3];
    let record = write(&rig, &new).await.unwrap();
    assert_eq!(rig.sent("stv6888"), format!("0f01 1002{:02x}03", old[0x111]));
    assert_eq!(
        (record.writes[1].bytes[0], record.writes[1].outcome()),
        (0x51, WriteOutcome::Acked)
    );
    assert_eq!((&record.details["before"], &record.registers), (&hex::encode(&old), &new));
    assert_eq!(rig.last_actions(2).await, ["eeprom_read", "eeprom_write"]);

    // A write that changes nothing does not take the place of the backup.
    assert!(write(&rig, &new).await.unwrap().writes.is_empty());
    for _ in 0..2 {
        rig.eeprom("nvm").restore(None).await.unwrap();
        assert_eq!(cells(&rig).await, old);
    }
    rig.eeprom("nvm").restore(Some(rig.last_record().await.seq - 2)).await.unwrap();
    assert_eq!(cells(&rig).await, new);
    refused(rig.eeprom("nvm").restore(Some(1)).await, ErrorReason::NotFound);
}

#[tokio::test]
async fn either_kind_of_write_protection_is_named_and_leaves_the_part_whole() {
    let rig = rig().await;
    for kind in [WriteProtection::Refuses, WriteProtection::Ignores] {
        inject(&rig, Inject::WriteProtection(kind.into())).await;
        let message = refused(write(&rig, &noise(512, 2)).await, ErrorReason::WriteProtected);
        assert_has(&message, "probably write-protected");
        assert_eq!(rig.last_record().await.registers, noise(512, 1));
        assert!(!status(&rig).await.half_written);
    }
}

#[tokio::test]
async fn a_passing_fault_is_retried_and_a_part_that_stays_busy_is_given_up() {
    let rig = rig().await;
    inject(&rig, nack(1, 2)).await;
    assert_eq!(write(&rig, &noise(512, 2)).await.unwrap().writes[1].retries, 2);
    inject(&rig, Inject::WriteCycle(Duration::from_secs(1).try_into().unwrap())).await;
    refused(write(&rig, &noise(512, 3)).await, ErrorReason::BusFault);
    assert!(status(&rig).await.half_written);
}

#[tokio::test]
async fn a_part_that_cannot_be_read_or_a_bad_image_gets_no_byte() {
    let rig = rig().await;
    assert_has(
        &refused(write(&rig, &noise(256, 2)).await, ErrorReason::BadFile),
        "a 24c04 has 512",
    );
    inject(&rig, Inject::Power(false)).await;
    assert_has(
        &refused(write(&rig, &noise(512, 2)).await, ErrorReason::BusFault),
        "nothing was written",
    );
    assert_eq!(
        (rig.sent("stv6888"), rig.last_record().await.result()),
        (String::new(), RequestResult::Refused)
    );
    assert!(!status(&rig).await.half_written);
}

#[tokio::test]
async fn a_torn_part_stays_half_written_until_a_restore_gets_through() {
    let rig = rig().await;
    tear(&rig, &noise(512, 2)).await;
    tear(&rig, &noise(512, 3)).await;
    inject(&rig, Inject::PowerLossAfter(0)).await;
    refused(rig.eeprom("nvm").restore(None).await, ErrorReason::BusFault);
    rig.sent("stv6888");

    let rig = rig.restart().await;
    assert!(status(&rig).await.half_written && cells(&rig).await != noise(512, 1));
    let read = rig.eeprom("nvm").read_as(v1::ImageFormat::Binary).await.unwrap();
    assert_has(&read.receipt.unwrap().note, "half-written");
    assert_has(&rig.server.station().scrape(), "eeprom_half_written{eeprom=\"nvm\"} 1");
    assert_eq!(rig.sent("stv6888"), "");
    rig.eeprom("nvm").restore(None).await.unwrap();
    assert!(!status(&rig).await.half_written && cells(&rig).await == noise(512, 1));
}

#[tokio::test]
async fn one_units_backup_goes_into_another_only_with_the_flag() {
    let rig = rig().await;
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    tear(&rig, &noise(512, 2)).await;
    let seq = rig.last_record().await.seq;
    rig.unit("A").end(Verdict::Abort).await.unwrap();
    // With no unit, nothing could say whether this mends A's part.
    refused(rig.eeprom("nvm").restore_other_unit(None).await, ErrorReason::WrongUnit);
    assert_has(
        &refused(write(&rig, &noise(512, 1)).await, ErrorReason::WrongUnit),
        "unit A was left",
    );

    rig.unit("B").begin(["stv6888"]).await.unwrap();
    assert!(!status(&rig).await.half_written);
    for which in [None, Some(seq)] {
        let message = refused(rig.eeprom("nvm").restore(which).await, ErrorReason::WrongUnit);
        assert_has(&message, "in unit A, and it is now in unit B");
    }
    rig.eeprom("nvm").restore_other_unit(Some(seq)).await.unwrap();
    write(&rig, &noise(512, 3)).await.unwrap();
    rig.unit("B").end(Verdict::Abort).await.unwrap();

    rig.unit("A").begin(["stv6888"]).await.unwrap();
    assert!(status(&rig).await.half_written);
    rig.eeprom("nvm").restore(None).await.unwrap();
    assert_eq!(cells(&rig).await, noise(512, 1));
}

#[tokio::test]
async fn a_repeated_request_gives_its_first_result_and_uses_no_bus() {
    let rig = rig().await;
    let (eeprom, image) =
        (rig.eeprom("nvm").with_options(with_id("once")), || image_file(noise(512, 2)));
    let (first, second) = tokio::join!(eeprom.write(image()), eeprom.write(image()));
    let (first, second) = (first.unwrap(), second.unwrap());
    assert!(first.repeated != second.repeated && first.record == second.record);
    assert_eq!(rig.sent("stv6888").split(' ').count(), 32);
    refused(eeprom.write(image_file(noise(512, 3))).await, ErrorReason::RequestIdReused);
    refused(
        rig.device("stv6888").with_request_id("once").resync().await,
        ErrorReason::RequestIdReused,
    );
}

#[tokio::test]
async fn an_eeprom_is_leased_and_takes_a_unit_as_a_chip_does() {
    let settings = format!("lease.required = true\nunit.required = true\n{}", fitted("24c04"));
    let (rig, image) = (Rig::on(Folder::new(&settings, "")).await, || image_file(noise(512, 1)));
    refused(rig.eeprom("nvm").write(image()).await, ErrorReason::LeaseRequired);
    let id = rig.device("nvm").acquire_lease(PATIENCE, "rack").await.unwrap().id;
    let (rig, options) =
        (rig.restart().await, v1::WriteOptions { lease_id: id, ..Default::default() });
    let held = rig.eeprom("nvm").with_options(options);
    assert_has(&refused(rig.eeprom("nvm").write(image()).await, ErrorReason::LeaseHeld), "(rack)");
    refused(held.write(image()).await, ErrorReason::UnitRequired);
    rig.eeprom("nvm").read().await.unwrap();

    let unit = rig.unit("A").with_lease(id);
    unit.begin(["nvm"]).await.unwrap();
    assert_eq!(held.write(image()).await.unwrap().record.unwrap().unit, "A");
    unit.measure([crate::findings::height(230.0)]).await.unwrap();
    assert!(
        unit.end(Verdict::Pass).await.unwrap()[0].record.as_ref().unwrap().findings().is_empty()
    );
    assert_eq!(unit.report().await.unwrap().stored[0].state(), v1::StoredState::NotProgrammed);

    rig.device("nvm").with_lease(id).renew_lease().await.unwrap();
    rig.device("nvm").break_lease("it has gone").await.unwrap();
    refused(held.write(image()).await, ErrorReason::LeaseEnded);
    rig.device("nvm").acquire_lease(Duration::from_millis(300), "").await.unwrap();
    until("the lease's end", async || rig.last_record().await.action == "lease_expire").await;
    assert!(status(&rig).await.lease.is_none());
}

#[tokio::test]
async fn a_stop_and_the_polls_go_between_the_transactions_of_a_write() {
    let rig = Rig::on(Folder::new(&fitted("24c512"), "")).await;
    let (chip, eeprom) = (rig.device("stv6888"), rig.eeprom("nvm"));
    let write_count = async || rig.device("nvm").inspect().await.unwrap().write_count;
    chip.initialize([]).await.unwrap();
    chip.start().await.unwrap();
    inject(&rig, Inject::WriteCycle(Duration::from_millis(30).try_into().unwrap())).await;
    tokio::select! {
        _ = eeprom.write(image_file(noise(65_536, 1))) => unreachable!("it takes a minute"),
        () = until("a write", async || write_count().await > 0) => {}
    }
    chip.inject(TRIP).await.unwrap();
    until_state(&chip, DeviceState::Tripped).await;
    chip.stop().await.unwrap();
    // Neither the Stop nor its caller's hanging up has ended it.
    let count = write_count().await;
    until("more writes", async || write_count().await > count).await;

    let rig = rig.restart().await;
    let record = rig.log().await.into_iter().rfind(|each| each.device == "nvm").unwrap();
    assert_has(&record.error, "shutting down");
    assert!(status(&rig).await.half_written);
}

#[tokio::test]
async fn with_no_serial_a_backup_goes_only_into_a_part_that_is_as_the_write_left_it() {
    let (rig, mut image) = (rig().await, noise(512, 1));
    image[..64].fill(0);
    for is_torn in [false, true] {
        if is_torn {
            tear(&rig, &image).await
        } else {
            drop(write(&rig, &image).await.unwrap())
        }
        inject(&rig, Inject::Erase(v1::Erase {})).await;
        let message = refused(rig.eeprom("nvm").restore(None).await, ErrorReason::WrongUnit);
        assert_has(&message, "no serial shows that this is the same set");
        rig.eeprom("nvm").restore_other_unit(None).await.unwrap();
        assert_eq!(cells(&rig).await, noise(512, 1));
    }

    // A whole image could have torn any page, but not two. Another set starts a backup of its own.
    tear(&rig, &noise(512, 2)).await;
    inject(&rig, Inject::Erase(v1::Erase {})).await;
    refused(rig.eeprom("nvm").restore(None).await, ErrorReason::WrongUnit);
    write(&rig, &noise(512, 3)).await.unwrap();
    rig.eeprom("nvm").restore(None).await.unwrap();
    assert_eq!(cells(&rig).await, [0xff; 512]);
    write(&rig, &noise(512, 1)).await.unwrap();

    // Torn contents never become the backup, even if the set gets a serial before it is mended.
    tear(&rig, &image).await;
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    assert_has(
        &rig.unit("A").end(Verdict::Abort).await.unwrap()[0].note,
        "half-written with no serial",
    );
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    write(&rig, &noise(512, 2)).await.unwrap();
    rig.eeprom("nvm").restore_other_unit(None).await.unwrap();
    assert_eq!(cells(&rig).await, noise(512, 1));
}

#[tokio::test]
async fn a_shutdown_during_the_reads_begins_no_write() {
    let (rig, image) = (rig().await, noise(512, 2));
    let delay = Duration::from_secs(1).try_into().ok();
    inject(&rig, Inject::Timeout(v1::BusFault { count: 1, reads: true, after: 0, delay })).await;
    tokio::select! {
        _ = write(&rig, &image) => unreachable!(),
        () = until("the read", async || rig.last_record().await.action == "eeprom_read") => {}
    }
    let rig = rig.restart().await;
    assert!(rig.sent("stv6888").is_empty() && !status(&rig).await.half_written);
}

fn image(source: Source) -> v1::Image {
    v1::Image { source: Some(source) }
}

fn file(content: impl Into<Vec<u8>>) -> v1::Image {
    image(Source::File(image_file(content)))
}

#[tokio::test]
async fn an_image_is_described_from_the_log_or_a_file_and_nothing_is_recorded() {
    let (rig, mut contents) = (rig().await, vec![0; 512]);
    (contents[0x0f], contents[0x10], contents[0x20], contents[0x7f]) = (0xc6, 60, b'A', 0x43);
    contents[0x110] = 70;
    let seq = write(&rig, &contents).await.unwrap().seq;
    import_map(&rig, MAP).await.unwrap();
    let last = rig.last_record().await;

    let map = Some(stored_map("m", 0));
    let found = rig.describe_image(image(Source::AfterSeq(seq)), map).await.unwrap();
    let rows = found.entries.iter().map(|it| (it.at[0], it.at.len(), &*it.label, &*it.value));
    assert_eq!(
        Vec::from_iter(rows),
        [
            (0x0f, 1, "Height", "70"),
            (0x10, 1, "B+ voltage", "60"),
            (0x20, 8, "Serial number", "A"),
            (0x7f, 1, "Checksum", "43"),
            (0x110, 1, "Height", "70"),
        ]
    );
    assert_eq!((&found.content, found.notes.len()), (&contents, 0));

    let hex = rig.export_image(file(contents), v1::ImageFormat::IntelHex).await.unwrap();
    assert_eq!(rig.describe_image(file(hex), Some(map_file(MAP))).await.unwrap(), found);
    let bare = rig.describe_image(image(Source::BeforeSeq(seq)), None).await.unwrap();
    assert_eq!(bare, v1::DescribeImageResponse { content: noise(512, 1), ..Default::default() });
    assert_eq!(rig.last_record().await, last);
}

#[tokio::test]
async fn an_image_that_cannot_be_described_is_refused_with_the_cause() {
    use ErrorReason::{BadFile, BadRequest, NotFound, TooLarge};
    let rig = rig().await;
    let crowded = format!(
        "part = '24c512'\n[[value]]\nchip = 'stv6888'\nfield = 'v_size'\nmode = '{}'\nat = {:?}",
        "é".repeat(64),
        Vec::from_iter(0..30_000)
    );
    for (image, map, reason, words) in [
        (v1::Image::default(), None, BadRequest, "give each image as a file"),
        (file([0; 100]), None, BadFile, "the image: "),
        (image(Source::AfterSeq(9999)), None, NotFound, "record 9999"),
        (file([0; 512]), Some(stored_map("absent", 0)), NotFound, "absent"),
        (file([0; 512]), Some(map_file("part = '24c04'")), BadFile, "the map: "),
        (file([0; 256]), Some(map_file(MAP)), BadFile, "256 bytes, but the map's part has 512"),
        (file([0; 1024]), Some(map_file(MAP)), BadFile, "the image has 1024 bytes"),
        (file(vec![0; 65_536]), Some(map_file(crowded)), TooLarge, "fewer copies"),
    ] {
        assert_has(&refused(rig.describe_image(image, map).await, reason), words);
    }
}

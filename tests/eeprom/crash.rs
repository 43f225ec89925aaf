//! kill -9 on the real binary, at every step of a write. The simulated part outlives the server.

use super::*;

const PAGES: u32 = 8;

/// Holds the bus at a transaction, so that the kill comes exactly there.
fn hold(reads: bool, after: u32) -> Inject {
    let delay = Some(prost_types::Duration { seconds: 5, nanos: 0 });
    Inject::Timeout(v1::BusFault { count: 1, after, reads, delay })
}

#[tokio::test]
async fn after_a_kill_at_any_transaction_nothing_is_written_until_a_restore_puts_it_all_back() {
    let folder = Folder::new(&fitted("24c01").replace(" }", ", page = 16 }"), "");
    let (old, new) = (noise(128, 1), noise(128, 2));
    let mut server = Process::server(&folder);
    write(&server.connect().await, &old).await.unwrap();
    // With no write cycle, there are eight reads, a write and a poll for each page, and four reads.
    let reads = (0..8 + PAGES + 4).map(|after| (true, after));
    for (is_read, after) in reads.chain((0..PAGES).map(|after| (false, after))) {
        let bench = server.connect().await;
        inject(&bench, Inject::WriteCycle(Default::default())).await;
        let count = async || {
            let seen = bench.device("nvm").inspect().await.unwrap();
            if is_read { seen.read_count } else { seen.write_count }
        };
        let (at_first, id) = (count().await, with_id(&format!("{is_read} {after}")));
        inject(&bench, hold(is_read, after)).await;
        let eeprom = bench.eeprom("nvm").with_options(id.clone());
        tokio::select! {
            result = eeprom.write(image_file(&*new)) => unreachable!("{result:?}"),
            () = until("the step", async || count().await > at_first + u64::from(after)) => drop(server),
        }

        folder.sent("stv6888");
        server = Process::server(&folder);
        let (bench, has_begun) = (server.connect().await, !is_read || after >= 8);
        assert_eq!(status(&bench).await.half_written, has_begun, "{id:?}");
        if has_begun {
            let repeat = bench.eeprom("nvm").with_options(id).write(image_file(&*new)).await;
            refused(repeat, ErrorReason::InDoubt);
            assert!(cells(&bench).await != old && folder.sent("stv6888").is_empty());
            assert_has(&server.run("status").unwrap(), "half-written");
            server.run("eeprom restore nvm").unwrap();
        }
        assert!(cells(&bench).await == old && !status(&bench).await.half_written);
    }
    assert_has(&server.run("audit verify").unwrap(), "is sound");
}

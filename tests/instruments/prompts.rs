//! Instruments that a person or a page answers for.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::Streaming;

use super::*;

struct Watcher(Streaming<v1::WatchPromptsResponse>);

impl Watcher {
    async fn new(station: &Station, names: &[&str]) -> Result<Self, Status> {
        let instruments = names.iter().map(|&name| name.into()).collect();
        let request = v1::WatchPromptsRequest { instruments };
        Ok(Self(station.client.clone().watch_prompts(request).await?.into_inner()))
    }

    async fn next(&mut self, closed: bool) -> v1::Prompt {
        let news = self.0.message().await.unwrap().unwrap();
        assert_eq!(news.closed, closed, "{news:?}");
        news.prompt.unwrap()
    }
}

async fn answer(station: &Station, id: u64, values: &[(&str, f64)]) -> Result<(), Status> {
    let values = values.iter().map(|&(name, value)| (name.into(), value)).collect();
    let request = v1::AnswerPromptRequest { id, values, ..Default::default() };
    station.client.clone().answer_prompt(request).await.map(drop)
}

#[tokio::test]
async fn a_persons_reading_is_taken_only_when_it_is_whole_and_only_once() {
    let station = Station::with_meter("kind = 'manual', unit = 'mm'").await;
    station.rig.unit("SN-1").begin(["stv6888"]).await.unwrap();
    let mut watcher = Watcher::new(&station, &[]).await.unwrap();
    let reading = tokio::spawn(station.read_on("stv6888"));
    let prompt = watcher.next(false).await;
    assert_eq!([&prompt.instrument, &prompt.device, &prompt.unit], ["m", "stv6888", "SN-1"]);
    assert_eq!(prompt.quantities, ["value"]);
    for wrong in [&[][..], &[("value", f64::NAN)], &[("value", 1.0), ("other", 2.0)]] {
        status(answer(&station, prompt.id, wrong).await, "BAD_REQUEST");
    }
    assert_eq!(Watcher::new(&station, &["m"]).await.unwrap().next(false).await, prompt);
    answer(&station, prompt.id, &[("value", 312.5)]).await.unwrap();
    let reading = reading.await.unwrap().unwrap();
    assert_eq!((reading.values["value"], &*reading.units["value"]), (312.5, "mm"));
    assert_eq!(reading.identity, "manual, read by anonymous@127.0.0.1");
    assert_eq!(watcher.next(true).await, prompt);
    status(answer(&station, prompt.id, &[("value", 1.0)]).await, "NOT_FOUND");
}

#[tokio::test]
async fn a_prompt_that_is_given_up_closes_and_its_answer_is_not_taken_for_the_next() {
    let station = Station::with_meter("kind = 'manual'").await;
    let mut watcher = Watcher::new(&station, &[]).await.unwrap();
    let reading = tokio::spawn(station.read());
    let old = watcher.next(false).await;
    reading.abort();
    assert_eq!(watcher.next(true).await, old);
    station.until_free().await;

    let reading = tokio::spawn(station.read());
    let id = watcher.next(false).await.id;
    status(answer(&station, old.id, &[("value", 1.0)]).await, "NOT_FOUND");
    let refusal = v1::AnswerPromptRequest { id, error: "no picture".into(), ..Default::default() };
    station.client.clone().answer_prompt(refusal).await.unwrap();
    assert_fails(reading.await.unwrap(), "could not do it: no picture");
    watcher.next(true).await;
    station.rig.shut_down().await;
    status(watcher.0.message().await, "SHUTTING_DOWN");
}

#[tokio::test]
async fn a_page_is_told_only_of_its_own_patterns_and_confirms_them() {
    let instruments = "meter = [{ name = 'm', kind = 'manual' }]\n\
        generator = [{ name = 'g', kind = 'page', settle_ms = 1 }]";
    let station = Station::new(instruments).await;
    let _reading = tokio::spawn(station.read());
    Watcher::new(&station, &["m"]).await.unwrap().next(false).await;
    status(Watcher::new(&station, &["h"]).await.map(drop), "NOT_FOUND");
    let mut page = Watcher::new(&station, &["g"]).await.unwrap();
    for unknown in ["grey101", "grey020", "gray20", "circle"] {
        assert_has(&status(station.show(unknown, "").await, "BAD_REQUEST"), "grey0 to grey100");
    }
    let showing = tokio::spawn(station.show("grey20", "PAL"));
    let prompt = page.next(false).await;
    assert_eq!((&*prompt.pattern, &*prompt.mode, prompt.quantities.len()), ("grey20", "PAL", 0));
    answer(&station, prompt.id, &[]).await.unwrap();
    showing.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_page_that_nobody_has_opened_gives_its_address() {
    let station = Station::with_generator("kind = 'page', timeout_ms = 100").await;
    assert_fails(station.show("dots", "").await, "open /pattern?generator=g on the station's");
}

#[tokio::test]
async fn a_browser_can_call_the_service_in_json() {
    let station = Station::with_generator("kind = 'manual'").await;
    let address = station.rig.server.address();
    let request = format!(
        "POST /api/crtbench.v1.InstrumentService/ListInstruments HTTP/1.0\r\nhost: {address}\r\n\
         content-type: application/json\r\ncontent-length: 2\r\n\r\n{{}}"
    );
    let (mut stream, mut reply) =
        (tokio::net::TcpStream::connect(address).await.unwrap(), String::new());
    stream.write_all(request.as_bytes()).await.unwrap();
    stream.read_to_string(&mut reply).await.unwrap();
    assert_has(&reply, r#"{"name":"g","kind":"manual","is_generator":true,"user":""}"#);
}

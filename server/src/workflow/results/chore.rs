//! Work that is done now and then, and whenever somebody needs it done.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

/// How long nothing is done unless somebody asks.
const REST: Duration = Duration::from_secs(15);

pub(super) struct Chore {
    /// How often it has been asked for.
    asked: watch::Sender<u64>,
    /// What that count was when the last round began, and how the round ended.
    done: watch::Sender<(u64, Result<(), String>)>,
}

impl Chore {
    pub fn new() -> Self {
        Self { asked: watch::Sender::new(0), done: watch::Sender::new((0, Ok(()))) }
    }

    /// Waits for a round that begins after this call. It gives nothing if that takes too long.
    pub async fn ask(&self, patience: Duration) -> Option<Result<(), String>> {
        let (mut turn, mut done) = (0, self.done.subscribe());
        self.asked.send_modify(|asked| {
            *asked += 1;
            turn = *asked;
        });
        let ended = timeout(patience, done.wait_for(|(answered, _)| *answered >= turn)).await;
        Some(ended.ok()?.ok()?.1.clone())
    }

    /// Does a round for each asking, and one after each rest if `mark` has moved since the last
    /// that went well. It never ends.
    pub async fn keep_doing<F: Future<Output = Result<(), String>>>(
        &self,
        mark: impl Fn() -> Option<u64>,
        round: impl Fn() -> F,
    ) {
        let (mut asked, mut last_mark) = (self.asked.subscribe(), None);
        loop {
            let answered = self.done.borrow().0;
            let is_asked = timeout(REST, asked.wait_for(|turn| *turn > answered)).await.is_ok();
            let (turn, now) = (*asked.borrow(), mark());
            if is_asked || now.is_some_and(|now| Some(now) != last_mark) {
                let result = round().await;
                last_mark = now.filter(|_| result.is_ok());
                self.done.send_modify(|done| *done = (turn, result));
            }
        }
    }
}

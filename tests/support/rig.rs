//! A bench in a temporary folder, and a server on it in this process.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Mutex;

use crtbench_server::{Config, Server};
use tempfile::TempDir;
use tonic::transport::Channel;

use super::{Bench, CHIPS, v1, whole_log};

/// A configuration with one device for each chip, and the simulator's record of each wire.
pub struct Folder {
    root: TempDir,
    wires: Mutex<HashMap<String, BufReader<File>>>,
}

impl Folder {
    /// `settings` go at the top of the file, and `bus_settings` under each bus.
    pub fn new(settings: &str, bus_settings: &str) -> Self {
        let mut text =
            format!("station = 'test'\nlisten = '127.0.0.1:0'\npoll_ms = 10\n{settings}\n");
        for chip in CHIPS {
            text += &format!(
                "[[bus]]\nname = '{chip}'\nsim = true\nwire_log = '{chip}.wire'\n{bus_settings}\n"
            );
            text += &format!("[[device]]\nname = '{chip}'\nchip = '{chip}'\nbus = '{chip}'\n");
            if chip == "stv6888" {
                text += "defaults = { b_ref = 60, h_duty = 40 }\nlimits = { b_ref = [50, 70] }\n";
            }
        }
        let folder = Self { root: tempfile::tempdir().unwrap(), wires: Mutex::default() };
        fs::write(folder.path("bench.toml"), text).unwrap();
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn edit_config(&self, from: &str, to: &str) {
        let text = fs::read_to_string(self.path("bench.toml")).unwrap();
        assert!(text.contains(from));
        fs::write(self.path("bench.toml"), text.replace(from, to)).unwrap();
    }

    /// Builds one of the C files beside this one, and gives the library to preload.
    pub fn compile(&self, name: &str) -> PathBuf {
        let source = format!("{}/support/{name}.c", env!("CARGO_MANIFEST_DIR"));
        let (mut compiler, library) =
            (std::process::Command::new("cc"), self.path(&format!("{name}.so")));
        compiler.args(["-shared", "-fPIC", &source, "-o"]).arg(&library);
        assert!(compiler.status().unwrap().success());
        library
    }

    pub fn config(&self) -> Config {
        Config::load(&self.path("bench.toml")).unwrap()
    }

    /// The next write on a device's wire that no test has looked at, in hex.
    pub fn next_write(&self, device: &str) -> Option<String> {
        self.next_addressed_write(device).map(|(_, bytes)| bytes)
    }

    /// The same, after its bus address.
    pub fn next_addressed_write(&self, device: &str) -> Option<(String, String)> {
        let mut wires = self.wires.lock().unwrap();
        let open = || BufReader::new(File::open(self.path(&format!("{device}.wire"))).unwrap());
        let line = wires.entry(device.into()).or_insert_with(open).lines().next()?.unwrap();
        line.split_once(' ').map(|(address, bytes)| (address.to_owned(), bytes.to_owned()))
    }

    /// All such writes, with spaces between them.
    pub fn sent(&self, device: &str) -> String {
        std::iter::from_fn(|| self.next_write(device)).collect::<Vec<_>>().join(" ")
    }

    pub fn forget_sent(&self) {
        CHIPS.into_iter().for_each(|chip| drop(self.sent(chip)));
    }
}

/// A server with a client connected to it.
pub struct Rig {
    pub server: Server,
    pub bench: Bench,
    pub folder: Folder,
}

impl Rig {
    /// With every device initialized, and nothing on the wires yet to look at.
    pub async fn new() -> Self {
        Self::with("").await
    }

    pub async fn with(settings: &str) -> Self {
        Self::on(Folder::new(settings, "")).await.initialized().await
    }

    pub async fn on(folder: Folder) -> Self {
        let server = Server::start(&folder.config()).await.unwrap();
        let bench = Bench::connect(server.address().to_string()).await.unwrap();
        Self { server, bench, folder }
    }

    pub async fn initialized(self) -> Self {
        for chip in CHIPS {
            self.device(chip).initialize([]).await.unwrap();
        }
        self.folder.forget_sent();
        self
    }

    pub async fn shut_down(self) -> Folder {
        self.server.shut_down().await;
        self.folder
    }

    /// On the same address, so that clients can find it again.
    pub async fn restart(self) -> Self {
        let mut config = self.folder.config();
        config.listen = self.server.address();
        self.server.shut_down().await;
        Self { server: Server::start(&config).await.unwrap(), ..self }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.server.address())
    }

    pub async fn channel(&self) -> Channel {
        super::channel(&self.url()).await
    }

    pub fn sent(&self, device: &str) -> String {
        self.folder.sent(device)
    }

    pub async fn log(&self) -> Vec<v1::Record> {
        whole_log(&self.bench).await
    }

    /// The actions of the last `count` records.
    pub async fn last_actions(&self, count: usize) -> Vec<String> {
        let log = self.log().await;
        log[log.len() - count..].iter().map(|record| record.action.clone()).collect()
    }

    pub async fn last_record(&self) -> v1::Record {
        self.log().await.pop().unwrap()
    }
}

impl Deref for Rig {
    type Target = Bench;

    fn deref(&self) -> &Bench {
        &self.bench
    }
}

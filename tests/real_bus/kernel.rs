//! Adapters, muxes and USB bridges for the stand-in, laid out as Linux lays them out in sysfs.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use crate::support::*;

const SOC: &str = "sys/devices/platform/soc";
const LINKS: &str = "sys/bus/i2c/devices";
const TREE: &str = "sys/firmware/devicetree/base";

pub struct Kernel(pub Folder);

impl Kernel {
    /// A Pi, whose bus 1 has an alias and runs at 100 kHz.
    pub fn pi() -> Self {
        let kernel = Self(Folder::new("", ""));
        kernel.0.compile("i2c_dev");
        fs::create_dir_all(kernel.0.path(LINKS)).unwrap();
        let bus = kernel.controller("fe804000.i2c", 1);
        kernel.property(&bus, "clock-frequency", 100_000);
        put(&kernel.0.path(TREE).join("aliases/i2c1"), "/soc/fe804000.i2c\0");
        kernel
    }

    /// Configures a bus for each value of `i2c`, and a chip on it. Both are named a, b and so on.
    pub fn configure(&self, buses: &[(&str, &str)]) {
        let mut text = "listen = '127.0.0.1:0'\npoll_ms = 10000\n".to_owned();
        for (name, (i2c, chip)) in ('a'..).zip(buses) {
            text += &format!("[[bus]]\nname = '{name}'\ni2c = {i2c}\n");
            text += &format!("[[device]]\nname = '{name}'\nbus = '{name}'\nchip = '{chip}'\n");
            if *chip == "stv6888" {
                text += "defaults = { b_ref = 60, h_duty = 40, b_out_pol = 0, b_out_ph = 0, \
                         boh_edge = 0 }\n";
            }
        }
        put(&self.0.path("bench.toml"), text);
    }

    /// The warnings of a check that passes, or the errors of one that fails.
    pub fn check(&self) -> Result<String, String> {
        let output = super::command(&self.0).arg("--check").output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        if output.status.success() { Ok(said) } else { Err(said) }
    }

    pub fn server(&self) -> Result<Process, String> {
        super::server(&self.0, "audit.db")
    }

    pub fn wire(&self, number: u32) -> String {
        fs::read_to_string(self.node(number)).unwrap()
    }

    pub fn node(&self, number: u32) -> PathBuf {
        self.0.path(&format!("i2c-{number}"))
    }

    pub fn bus(&self, number: u32) -> PathBuf {
        fs::canonicalize(self.link(&format!("i2c-{number}"))).unwrap()
    }

    pub fn link(&self, name: &str) -> PathBuf {
        self.0.path(LINKS).join(name)
    }

    /// An adapter of the device tree.
    pub fn controller(&self, name: &str, number: u32) -> PathBuf {
        let bus = self.adapter(&self.0.path(SOC).join(name), number, name);
        let node = self.0.path(TREE).join("soc").join(name);
        fs::create_dir_all(&node).unwrap();
        symlink(node, bus.join("of_node")).unwrap();
        bus
    }

    pub fn property(&self, device: &Path, name: &str, value: u32) {
        put(&device.join("of_node").join(name), value.to_be_bytes());
    }

    /// A PCA9542 as the kernel leaves it by default. Its channels are `first` and the next number.
    pub fn mux(&self, above: u32, address: u8, first: u32) -> PathBuf {
        let (bus, name) = (self.bus(above), format!("{above}-{address:04x}"));
        let mux = bus.join(&name);
        put(&mux.join("idle_state"), "-1\n");
        symlink(&mux, self.link(&name)).unwrap();
        for channel in 0..2 {
            let name = format!("i2c-{above}-mux (chan_id {channel})");
            let adapter = self.adapter(&bus, first + channel, &name);
            symlink(&mux, adapter.join("mux_device")).unwrap();
            symlink(&adapter, mux.join(format!("channel-{channel}"))).unwrap();
        }
        mux
    }

    /// An MCP2221. Its HID device has a new number each time too.
    pub fn plug(&self, port: u8, serial: &str, number: u32) -> PathBuf {
        let usb = self.0.path(SOC).join(format!("fe980000.usb/usb1/1-{port}"));
        for (name, text) in [("idVendor", "04d8"), ("idProduct", "00dd"), ("serial", serial)] {
            put(&usb.join(name), text);
        }
        let hid = usb.join(format!("1-{port}:1.2/0003:04D8:00DD.{number:04X}"));
        self.adapter(&hid, number, "MCP2221 usb-i2c bridge");
        usb
    }

    /// Takes a device and its adapters away. Nothing is deleted, so no inode is used again.
    pub fn remove(&self, device: &Path) {
        let gone = tempfile::tempdir_in(self.0.path("")).unwrap().keep();
        fs::rename(device, gone.join("device")).unwrap();
        for link in fs::read_dir(self.0.path(LINKS)).unwrap().map(Result::unwrap) {
            if !link.path().exists() {
                fs::remove_file(link.path()).unwrap();
                let name = link.file_name().into_string().unwrap();
                for file in [format!("{name}.retries"), name] {
                    let _ = fs::rename(self.0.path(&file), gone.join(&file));
                }
            }
        }
    }

    pub fn adapter(&self, parent: &Path, number: u32, name: &str) -> PathBuf {
        let folder = parent.join(format!("i2c-{number}"));
        put(&folder.join("name"), format!("{name}\n"));
        symlink(&folder, self.link(&format!("i2c-{number}"))).unwrap();
        put(&self.node(number), "");
        folder
    }
}

pub fn put(path: &Path, content: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

//! The command's files and traces, judged by programs and images that nobody here made.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use super::*;

fn skip(cause: &str) {
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    // Not `eprintln`, which the test harness would hide.
    let _ = writeln!(std::io::stderr(), "SKIPPED {name}: {cause}");
}

/// Says that a test lacks a program, or fails it if `CRTBENCH_NEED_JUDGES` is set.
fn has(program: &str) -> bool {
    let is_there = Command::new(program).arg("--version").output().is_ok();
    if !is_there {
        assert!(std::env::var_os("CRTBENCH_NEED_JUDGES").is_none(), "{program} is not installed");
        skip(&format!("{program} is not installed"));
    }
    is_there
}

/// Gives its standard output and error.
fn run(folder: &Folder, line: &str) -> (String, String) {
    let mut words = line.split(' ');
    let output = Command::new(words.next().unwrap())
        .args(words)
        .current_dir(folder.path(""))
        .output()
        .unwrap();
    let [out, error] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{line}: {error}");
    (out, error)
}

#[tokio::test]
async fn srecord_reads_our_files_and_we_read_its() {
    if !has("srec_cat") {
        return;
    }
    let folder = Folder::new("", "");
    let (server, path) =
        (Process::server(&folder), |name: &str| folder.path(name).display().to_string());
    let export = |from: &str, to: &str| {
        server.run(&format!("eeprom export {} {} --overwrite", path(from), path(to)))
    };
    for size in [128, 2048, 65_536] {
        fs::write(path("a.bin"), noise(size, 1)).unwrap();
        for (name, format) in [("ours.hex", "-Intel"), ("ours.s19", "-Motorola")] {
            export("a.bin", name).unwrap();
            assert_eq!(
                run(&folder, &format!("srec_cat {name} {format} -o back.bin -Binary")).1,
                ""
            );
            assert!(fs::read(path("back.bin")).unwrap() == noise(size, 1));
        }
        for format in [
            "-Intel",
            "-Intel -address-length=2 -line-length=43 -CRLF",
            "-Intel -address-length=3 -execution-start-address=0",
            "-Motorola",
            "-Motorola -address-length=3 -line-termination=cr",
            "-Motorola -address-length=4 -execution-start-address=0 -output-block-size=250",
        ] {
            run(&folder, &format!("srec_cat a.bin -Binary -o theirs {format}"));
            export("theirs", "back.bin").unwrap();
            assert!(fs::read(path("back.bin")).unwrap() == noise(size, 1), "{format}");
        }
        run(&folder, "srec_cat a.bin -Binary -exclude 0x21 0x23 -o gap -Intel");
        assert_has(&export("gap", "back.bin").unwrap_err(), "no record gives 0x21 to 0x22");
    }
    let again = server.run(&format!("eeprom export {} {}", path("a.bin"), path("ours.hex")));
    assert_has(&again.unwrap_err(), "exists already");
}

#[tokio::test]
async fn sigrok_decodes_a_programming_run_to_the_operations_of_the_log_with_no_warning() {
    if !has("sigrok-cli") {
        return;
    }
    for (part, size, chip, location) in
        [("24c04", 512, "st_m24c02", 1), ("24c32", 4096, "microchip_24lc64", 2)]
    {
        let folder = Folder::new(&fitted(part), "");
        let server = Process::server(&folder);
        let mut golden = vec![0; size];
        golden[0x85..0x1f3].copy_from_slice(&noise(0x16e, 1));
        fs::write(folder.path("golden"), golden).unwrap();
        fs::write(folder.path("map"), MAP.replace("24c04", part)).unwrap();
        let [golden, map] = ["golden", "map"].map(|name| folder.path(name).display().to_string());
        let program = format!("unit program A --eeprom nvm --map {map} --golden {golden}");
        for line in [
            "unit begin A --device stv6888",
            "init stv6888 v_size=1",
            &program,
            "set stv6888 v_size=2",
            &program,
        ] {
            server.run(line).unwrap();
        }

        let mut wanted = Vec::new();
        let operation = |kind, at: usize, data: &[u8]| {
            (kind, if location == 1 { at % 256 } else { at }, hex::encode_upper(data))
        };
        for record in
            whole_log(&server.connect().await).await.iter().filter(|it| it.device == "nvm")
        {
            for v1::BusWrite { bytes, .. } in &record.writes {
                let at =
                    bytes[1..=location].iter().fold(0, |high, &low| high << 8 | usize::from(low));
                wanted.push(operation("write", at, &bytes[1 + location..]));
            }
            let pass = (0..).step_by(32).zip(record.registers.chunks(32));
            let passes =
                pass.cycle().take(size / 32 * if record.action == "eeprom_read" { 2 } else { 1 });
            wanted.extend(passes.map(|(at, data)| operation("read", at, data)));
        }
        fs::write(
            folder.path("run.vcd"),
            server.run("audit export --device nvm --format vcd").unwrap(),
        )
        .unwrap();
        let decoders = format!("i2c:scl=scl:sda=sda,eeprom24xx:chip={chip}");
        let (decoded, _) = run(
            &folder,
            &format!("sigrok-cli -I vcd -i run.vcd -P {decoders} -A eeprom24xx=ops:warnings"),
        );
        assert!(!decoded.contains("Warning"), "{decoded}");
        let parse = |line: &str| {
            let (kind, rest) = line.split_once(" (addr=").unwrap();
            let at = usize::from_str_radix(rest.split_once(',').unwrap().0, 16).unwrap();
            let kind = if kind.ends_with("write") { "write" } else { "read" };
            (kind, at, rest.split_once("): ").unwrap().1.replace(' ', ""))
        };
        assert!(wanted.len() > 100 && decoded.lines().map(parse).eq(wanted), "{decoded}");

        // A chip's writes are in a trace too.
        fs::write(
            folder.path("set.vcd"),
            server.run("audit export --device stv6888 --format vcd").unwrap(),
        )
        .unwrap();
        let (decoded, _) = run(
            &folder,
            "sigrok-cli -I vcd -i set.vcd -P i2c:scl=scl:sda=sda -A i2c=address-write:data-write",
        );
        assert!(
            decoded.ends_with("Address write: 46\ni2c-1: Data write: 07\ni2c-1: Data write: 02\n"),
            "{decoded}"
        );
    }
}

#[tokio::test]
async fn one_real_televisions_image_becomes_anothers_by_the_bytes_that_differ() {
    let Some(shared) = std::env::var_os("CRTBENCH_EEPROMS") else {
        return skip("CRTBENCH_EEPROMS names no folder of images");
    };
    let [small, large] = ["21", "29"].map(|inches| {
        Path::new(&shared).join(format!("images/TC{inches}FX30LA_eeprom_default.bin"))
    });
    let folder = Folder::new(&fitted("24c16"), "");
    let server = Process::server(&folder);
    server.run(&format!("eeprom write nvm {}", small.display())).unwrap();
    assert_has(
        &server.run(&format!("eeprom write nvm {}", large.display())).unwrap(),
        "bytes_changed 389",
    );
    let bench = server.connect().await;
    assert!(cells(&bench).await == fs::read(&large).unwrap());

    let seq = whole_log(&bench).await.last().unwrap().seq;
    assert_has(
        &server.run(&format!("eeprom diff before:{seq} after:{seq}")).unwrap(),
        "389 bytes differ",
    );
    assert_has(
        &server.run(&format!("eeprom diff before:{seq} {}", small.display())).unwrap(),
        "no difference",
    );
}

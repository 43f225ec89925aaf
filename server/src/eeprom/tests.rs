use crtbench_proto::v1::ImageFormat::{self, Binary, IntelHex, SRecords, Unspecified};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::map::KINDS;
use super::*;

fn part(name: &str) -> &'static Part {
    Part::named(name).unwrap()
}

fn noise(size: usize, seed: u64) -> Vec<u8> {
    let mut random = StdRng::seed_from_u64(seed);
    (0..size).map(|_| random.random()).collect()
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, String>, words: &str) {
    let message = result.unwrap_err();
    assert!(message.contains(words), "`{words}` is not in: {message}");
}

fn writes(geometry: Geometry, changes: &[usize]) -> Vec<String> {
    let old = vec![0; geometry.part.size];
    let mut new = old.clone();
    changes.iter().for_each(|&at| new[at] = 0xaa);
    geometry.writes(&old, &new).iter().map(hex::encode).collect()
}

#[test]
fn a_write_keeps_to_its_page_and_carries_its_block_in_the_bus_address() {
    let at = |name| Geometry::new(part(name));
    assert_eq!(writes(at("24c02"), &[2, 3, 4, 7]), ["5002aaaa", "5004aa0000aa"]);
    assert_eq!(writes(at("24c02").with_page(8).unwrap(), &[3, 4]), ["5003aaaa"]);
    assert_eq!(writes(at("24c16"), &[0xff, 0x100, 0x7ff]), ["50ffaa", "5100aa", "57ffaa"]);
    assert_eq!(writes(at("24c04").with_address(0x56).unwrap(), &[0x101]), ["5701aa"]);
    assert_eq!(writes(at("24c32"), &[0x1f, 0x20, 0xfff]), ["50001faa", "500020aa", "500fffaa"]);
    // Its page has 128 bytes, but that would keep a Stop waiting.
    assert_eq!(writes(at("24c512"), &[0xff9f, 0xffa0]), ["50ff9faa", "50ffa0aa"]);
    assert!(writes(at("24c01"), &[]).is_empty());
}

#[test]
fn a_part_takes_only_the_addresses_that_its_pins_can_give() {
    let at = |name, address| Geometry::new(part(name)).with_address(address);
    assert_eq!(at("24c08", 0x54).unwrap().addresses(), 0x54..=0x57);
    assert_eq!(at("24C256", 0x53).unwrap().addresses(), 0x53..=0x53);
    for (name, address) in [("24c08", 0x52), ("24c16", 0x51), ("24c02", 0x30), ("24c02", 0xa0)] {
        assert_refused(at(name, address), "7-bit address is one of 0x50");
    }
}

#[test]
fn an_image_survives_each_format_in_any_case_and_with_any_line_ends() {
    for (own, format) in Part::all().iter().zip([IntelHex, SRecords].into_iter().cycle()) {
        let contents = noise(own.size, 1);
        let text = String::from_utf8(image::write(&contents, format)).unwrap();
        let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let forms =
            [text.to_lowercase(), text.replace('\n', "\r"), text.replace('\n', " \r\n\r\n")];
        for file in forms.map(String::into_bytes).into_iter().chain([utf16, contents.clone()]) {
            assert_eq!(image::read(&file, Unspecified, Some(own)).unwrap(), contents);
            assert_eq!(image::read(&file, Unspecified, None).unwrap(), contents);
        }
    }
}

#[test]
fn a_faulty_image_is_refused_with_its_place() {
    let read = |text: String, name| image::read(text.as_bytes(), Unspecified, Some(part(name)));
    let zeros = |size, format: ImageFormat| {
        String::from_utf8(image::write(&vec![0; size], format)).unwrap()
    };
    let (intel, srec) = (zeros(128, IntelHex), zeros(128, SRecords));
    let second = ":1000100000000000000000000000000000000000E0\n";
    let edited = |new: &str| read(intel.replace(second, new), "24c01");
    assert_refused(edited(""), "no record gives 0x10 to 0x1F");
    assert_refused(
        edited(&second.replace("E0", "E1")),
        "line 2: its checksum is E1, but its bytes give E0",
    );
    assert_refused(edited(&second.replace("0E0", "OE0")), "line 2: `O` is not a hex digit");
    assert_refused(
        edited(&second.replace("00E0", "E0")),
        "line 2: it has 20 bytes, but its count calls for 21",
    );
    assert_refused(edited(&second[1..]), "line 2: an Intel HEX record begins with `:`");
    assert_refused(edited(":0100000001FE\n"), "line 2: an earlier record gave 0x00 another byte");
    assert_refused(edited(":020000040001F9\n"), "line 3: it gives a byte for 0x10020");
    assert_refused(edited(":00000001FF\n"), "line 3: it comes after the end-of-file record");
    assert_refused(read(intel.replace(":00000001FF\n", ""), "24c01"), "cut short");
    assert_refused(read(intel.clone(), "24c02"), "no record gives 0x80 to 0xFF");
    assert_refused(
        read(zeros(256, SRecords), "24c01"),
        "line 10: it gives a byte for 0x80, but a 24c01 ends at 0x7F",
    );
    assert_refused(
        read(srec.replace("S5030008F4", "S5030007F5"), "24c01"),
        "line 10: it counts 7 records",
    );
    assert_refused(
        read("\0".repeat(256), "24c04"),
        "it has 256 bytes, as a 24c02 does, but a 24c04 has 512",
    );
    assert_refused(read("E2P!Lanc".into(), "24c01"), "PonyProg");
    assert_refused(image::read(&[0; 100], Unspecified, None), "the size of no 24Cxx");

    let mut labelled = vec![0xff; 128];
    labelled[..11].copy_from_slice(b"S1234567890");
    assert_eq!(image::read(&labelled, Unspecified, None).unwrap(), labelled);

    // A text that was cut to the part's very size is no raw image, unless the caller insists.
    assert_refused(read(intel[..128].into(), "24c01"), "line 3");
    assert!(image::read(&intel.as_bytes()[..128], Binary, Some(part("24c01"))).is_ok());
}

fn map(entries: &str) -> Result<Map, String> {
    Map::parse(&format!("part = '24c02'\n{entries}"))
}

fn height(keys: &str) -> String {
    format!("[[value]]\nchip = 'stv6888'\nfield = 'v_size'\n{keys}\n")
}

#[test]
fn each_layout_stores_its_bits_and_keeps_the_others() {
    // The code is 0x45, and the old bytes are all 0x81.
    for (keys, bytes) in [
        ("at = 0", [0x45, 0x81]),
        ("at = [0, 1]\nbits = '6-0'", [0xc5, 0xc5]),
        ("at = 1\nbits = '7-1'", [0x81, 0x8b]),
        ("at = 0\nbits = '6-0'\ninvert = true", [0xba, 0x81]),
        ("at = 0\noffset = 16", [0x55, 0x81]),
        ("at = 0\noffset = -100", [0xe1, 0x81]),
        ("at = 0\noffset = 128\ninvert = true", [0x3a, 0x81]),
        ("at = 1\nbits = '7-4'\nhigh = { at = 0, bits = '2-0' }", [0x84, 0x51]),
        ("at = 0\noffset = 1000\nhigh = { at = 1 }", [0x2d, 0x04]),
    ] {
        let map = map(&height(keys)).unwrap();
        let new = map.apply(&[0x81; 256], &[0x45], "A").unwrap();
        assert_eq!((&new[..2], &new[2..]), (&bytes[..], &[0x81; 254][..]), "{keys}");
        for code in 0..128 {
            assert_eq!(map.values[0].read(&map.apply(&new, &[code], "A").unwrap()), (code, None));
        }
    }
}

#[test]
fn each_checksum_gives_its_published_check_value() {
    let checks = [
        "dd", "23", "22", "31", "01dd", "fe23", "f4", "a1", "bb3d", "29b1", "2189", "4b37", "31c3",
        "cbf43926",
    ];
    assert_eq!(checks.len(), KINDS.len());
    for (kind, check) in KINDS.iter().zip(checks) {
        let entries = format!(
            "[serial]\nat = 1\nlength = 9\n{}[[checksum]]\nkind = '{}'\nover = [1, 9]\nat = 16\n",
            height("at = 0"),
            kind.name
        );
        let stored =
            |entries: &str| map(entries).unwrap().apply(&[0; 256], &[0], "123456789").unwrap();
        let mut little =
            stored(&format!("{entries}order = 'little'"))[16..][..kind.length].to_vec();
        little.reverse();
        assert_eq!(hex::encode(&stored(&entries)[16..][..kind.length]), check, "{}", kind.name);
        assert_eq!(hex::encode(little), check);
    }
}

fn sum(over: &str, at: u8) -> String {
    format!("[[checksum]]\nkind = 'sum8'\nover = {over}\nat = {at}\n")
}

#[test]
fn a_checksum_over_another_is_worked_out_after_it() {
    let map = map(&[height("at = 0"), sum("[0, 7]", 8), sum("[0, 1]", 2)].concat()).unwrap();
    let mut new = map.apply(&[0; 256], &[5], "").unwrap();
    assert_eq!(new[..9], [5, 0, 5, 0, 0, 0, 0, 0, 10]);
    new[7] = 1;
    assert_eq!(map.wrong_checksums(&new), ["the sum8 at 0x08 is 0A, but 0x00 to 0x07 give 0B"]);
}

#[test]
fn a_map_is_checked_whole_and_each_fault_has_its_line() {
    let (first, width) =
        (height("at = 0"), height("at = 0\nbits = '7-1'").replace("v_size", "h_size"));
    let serial = |keys| format!("{first}[serial]\n{keys}");
    for (entries, words) in [
        (first.clone() + &width, "line 9: stv6888.h_size overlaps stv6888.v_size at 0x00"),
        (height("at = [3, 3]"), "overlaps itself at 0x03"),
        (height("at = 256"), "line 5: it reaches 0x100, but a 24c02 ends at 0xFF"),
        (height("at = -1"), "a location is a number"),
        (height("at = []"), "a location is a number"),
        (height("at = 0\nbits = '5-0'"), "0 to 127, but its 6 bits hold only 0 to 63"),
        (height("at = 0\noffset = 129"), "129 to 256, but its 8 bits hold only 0 to 255"),
        (height("at = 0\noffset = -129"), "hold only -128 to 127"),
        (height("at = 0\nbits = '0-6'"), "line 6: `bits` is"),
        (height("at = 0\nbits = 7"), "line 6: `bits` is"),
        (height("at = [0, 1]\nhigh = { at = 2 }"), "one location for each copy"),
        (height("at = 0\ninverted = true"), "unknown key `inverted`"),
        (first.clone() + &height("at = 1"), "line 8: stv6888.v_size is given twice"),
        (height("at = 1\ncopy = true"), "no entry before it has that value"),
        (first.clone() + &height("at = 1\nmode = 'vga'"), "both with a mode and without"),
        (first.clone() + &height("at = 1\ndevice = 'left'"), "a `device`, or none"),
        (first.replace("v_size", "vsise"), "did you mean `v_size`"),
        (first.replace("v_size", "hb_out_en"), "switches an output"),
        (first.replace("v_size", "blank_mode"), "switches an output"),
        (first.clone() + &sum("[0, 7]", 7), "among the bytes that it covers"),
        (first.clone() + &sum("[7, 0]", 8), "the lower one first"),
        (first.clone() + &sum("[1, 7]", 0), "the checksum sum8 overlaps stv6888.v_size"),
        ([first.clone(), sum("[0, 7]", 8), sum("[8, 9]", 7)].concat(), "cover each other"),
        (first.clone() + &sum("[0, 7]", 255).replace("sum8", "sum16"), "it reaches 0x100"),
        (first.clone() + &sum("[0, 7]", 8).replace("sum8", "crc16"), "choose from sum8"),
        (serial("at = 250\nlength = 8"), "it reaches 0x101"),
        (serial("at = 8\nlength = 8\npad = 0x30"), "could be a serial's last letter"),
        (String::new(), "has no [[value]]"),
    ] {
        assert_refused(map(&entries), words);
    }
}

#[test]
fn a_diff_names_what_the_map_explains_and_shows_the_rest_as_bytes() {
    let map = map(&(height("at = 4\nbits = '6-0'\nmode = 'vga'") + &sum("[0, 7]", 8))).unwrap();
    let a = map.apply(&[0; 256], &[64], "").unwrap();
    let mut b = map.apply(&a, &[70], "").unwrap();
    (b[4], b[0x20], b[0x21]) = (b[4] | 0x80, 1, 2);
    let found = diff(&a, &b, Some(&map));
    let rows = found
        .differences
        .iter()
        .map(|it| format!("{} {}/{} {}>{}", it.at, it.name, it.mode, it.a, it.b));
    let wanted =
        ["4 stv6888.v_size/vga 64>70", "4 / 40>C6", "8 checksum sum8/ 40>46", "32 / 00 00>01 02"];
    assert_eq!((rows.collect::<Vec<_>>(), found.bytes), (wanted.map(String::from).into(), 4));
    assert_eq!(
        found.notes,
        ["in the second image, the sum8 at 0x08 is 46, but 0x00 to 0x07 give C6"]
    );
}

#[test]
fn a_description_has_each_copy_with_its_bytes_in_the_order_of_their_addresses() {
    let split = "at = [9, 3]\nbits = '3-0'\nhigh = { at = [1, 3], bits = '6-4' }\nmode = 'vga'";
    let serial = "serial = { at = [0x10, 0x20], length = 3 }\n";
    let map = map(&[serial, &height(split), &sum("[0, 7]", 8)].concat()).unwrap();
    let found = describe(map.apply(&[0; 256], &[0x45], "A1").unwrap(), Some(&map));
    let rows = found
        .entries
        .iter()
        .map(|it| format!("{:?} {}/{} {}: {}", it.at, it.name, it.mode, it.label, it.value));
    assert_eq!(
        Vec::from_iter(rows),
        [
            "[1, 9] stv6888.v_size/vga Height: 69",
            "[3] stv6888.v_size/vga Height: 69",
            "[8] checksum sum8/ Checksum: 85",
            "[16, 17, 18] serial/ Serial number: A1",
            "[32, 33, 34] serial/ Serial number: A1",
        ]
    );
    assert_eq!(found.notes, [""; 0]);
}

#[test]
fn a_description_notes_wrong_checksums_odd_copies_and_a_blank_part() {
    let entries = [
        "serial = { at = [0x10, 0x20], length = 2 }\n".into(),
        height("at = [0, 0x30]\nmode = 'vga'"),
        height("at = 1\nmode = 'xga'"),
        height("at = 0x31\nmode = 'xga'\ninvert = true\ncopy = true"),
        sum("[0, 7]", 8),
    ];
    let map = map(&entries.concat()).unwrap();
    let mut image = map.apply(&[0; 256], &[5, 6, 6], "A1").unwrap();
    assert_eq!(describe(image.clone(), Some(&map)).notes, [""; 0]);
    (image[0], image[0x21], image[0x31]) = (7, 0x80, 0xff);
    assert_eq!(
        describe(image, Some(&map)).notes,
        [
            "the sum8 at 0x08 is 0B, but 0x00 to 0x07 give 0D",
            "the copies of stv6888.v_size in mode vga disagree: it is 7 at 0x00, and 5 at 0x30",
            "the copies of stv6888.v_size in mode xga disagree: it is 6 at 0x01, and 0 at 0x31",
            "the copies of the serial disagree: it is A1 at 0x10, and 41 80 at 0x20",
        ]
    );
    for map in [Some(&map), None] {
        assert_eq!(describe(vec![0xff; 256], map).notes, ["the image is blank"]);
    }
}

#[test]
fn a_proposed_entry_stores_any_other_code_as_the_set_would() {
    let layouts = [
        "at = 0x11\nbits = '6-0'",
        "at = [0x11, 0x51]\nbits = '7-1'",
        "at = 0x11\nbits = '6-0'\ninvert = true",
        "at = 0x11\noffset = -64",
        "at = 0x11\noffset = 20",
        &format!(
            "at = 0x11\nbits = '6-0'\n{}",
            height("at = 0x13\nbits = '6-0'\ninvert = true\ncopy = true")
        ),
        "at = 0x11\nbits = '7-4'\nhigh = { at = 0x12, bits = '2-0' }",
    ];
    for (seed, (layout, kind)) in
        (0..).zip(KINDS.iter().flat_map(|kind| layouts.map(|it| (it, kind))))
    {
        let (name, at) = (kind.name, 0x80 - kind.length);
        let checksum = format!("[[checksum]]\nkind = '{name}'\nover = [0, {}]\nat = {at}", at - 1);
        let (truth, base) = (map(&(height(layout) + &checksum)).unwrap(), noise(256, seed));
        let dump = |code| (truth.apply(&base, &[code; 2], "").unwrap(), code);
        let found = propose("stv6888", "v_size", "", &[dump(37), dump(90), dump(3)]).unwrap();
        let guess = map(&found.text).unwrap();
        for code in [0, 64, 127] {
            let stored = guess.apply(&dump(37).0, &[code; 2], "").unwrap();
            assert!(stored == dump(code).0, "{layout} {name}: {found:?}");
        }
    }
}

#[test]
fn a_proposal_is_a_map_even_where_checksums_fit_at_many_places() {
    // An exclusive or of zero fits at any of its bytes, and so at the value's copy.
    let xor = "[[checksum]]\nkind = 'xor8'\nover = [0x10, 0x3E]\nat = 0x3F\n";
    for checksums in [
        sum("[0, 11]", 12),
        sum("[0, 7]", 8) + xor,
        sum("[0, 14]", 15).replace("sum8", "crc16-kermit"),
    ] {
        let truth = map(&(height("at = [0, 3, 0x21]") + &checksums)).unwrap();
        for codes in [[0, 1], [37, 90], [0, 127]] {
            let dumps = codes.map(|code| (truth.apply(&[0; 256], &[code], "").unwrap(), code));
            map(&propose("stv6888", "v_size", "", &dumps).unwrap().text).unwrap();
        }
    }
}

#[test]
fn a_proposal_says_what_it_cannot_explain() {
    let dump = |bytes: &[(usize, u8)], code| {
        let mut contents = noise(256, 1);
        bytes.iter().for_each(|&(at, byte)| contents[at] = byte);
        (contents, code)
    };
    let run = |dumps: &[_]| propose("stv6888", "v_size", "vga", dumps);
    let found = run(&[dump(&[(9, 64), (0x33, 1)], 64), dump(&[(9, 70), (0x33, 2)], 70)]).unwrap();
    assert_eq!(
        found.text,
        "[[value]]\nchip = \"stv6888\"\nfield = \"v_size\"\nmode = \"vga\"\nat = 0x09\nbits = \"6-0\"\n"
    );
    assert!(
        found.notes[0].starts_with("0x33 changed too") && found.notes[1].contains("the code 63")
    );
    assert_refused(run(&[dump(&[(9, 1)], 64), dump(&[(9, 2)], 70)]), "no usual layout");
    assert_refused(run(&[dump(&[], 64), dump(&[], 70)]), "the dumps are equal");
    assert_refused(
        run(&[dump(&[], 64), (noise(256, 2), 70)]),
        "bytes differ; take the dumps from one set",
    );
    assert_refused(run(&[]), "at least two different codes");
    assert_refused(run(&[dump(&[], 64), dump(&[], 128)]), "out of range");
}

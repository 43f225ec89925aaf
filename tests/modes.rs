//! A unit's values in each video mode.

use crtbench_client::v1::Verdict;

use crate::alignment::{RECIPE, ideal_meter, spoilt};
use crate::findings::height;
use crate::support::*;

/// Each mode in the report, with the codes of these fields.
pub async fn modes(bench: &Bench, fields: [&str; 2]) -> Vec<String> {
    let values = bench.unit("A").report().await.unwrap().values.into_iter();
    let row = |each: v1::FinalValues| {
        format!("{} {:?}", each.mode, fields.map(|field| each.settings[field]))
    };
    let mut rows: Vec<_> = values.map(row).collect();
    rows.sort();
    rows
}

pub const SIZES: [&str; 2] = ["v_size", "h_pos"];

/// Begins a unit, and adjusts it in VGA and then in XGA.
pub async fn two_modes(bench: &Bench) -> Device {
    let device = bench.device("stv6888");
    bench.unit("A").begin(["stv6888"]).await.unwrap();
    device.initialize([]).await.unwrap();
    for (mode, v_size, h_pos) in [("VGA", 10, 11), ("XGA", 20, 21)] {
        device.select_mode(mode).await.unwrap();
        device.set([code("v_size", v_size), code("h_pos", h_pos)]).await.unwrap();
    }
    device
}

#[tokio::test]
async fn a_trim_after_going_back_changes_only_its_own_field_of_its_own_mode() {
    let rig = Rig::new().await;
    let device = two_modes(&rig).await;
    let warning = "still holds values of mode XGA";
    assert_has(&device.select_mode("only selected").await.unwrap().note, warning);
    assert_has(&device.select_mode("VGA").await.unwrap().note, "differs in h_pos, v_size;");
    assert_has(&device.set([code("v_size", 12)]).await.unwrap().note, warning);
    assert_eq!(modes(&rig, SIZES).await, ["VGA [12, 11]", "XGA [20, 21]"]);
    rig.unit("A").measure([height(230.0)]).await.unwrap();
    assert!(rig.unit("A").report().await.unwrap().measurements[0].outdated);

    let saved = device.save_profile("p", None).await.unwrap();
    assert_has(&saved.receipt.unwrap().note, "differs in h_pos;");
    assert_has(&device.select_mode("XGA").await.unwrap().note, "differs in v_size;");

    import(&rig, "xga", "stv6888", "mode = 'XGA'\nh_pos = 22").await.unwrap();
    device.apply_profile(latest("xga")).await.unwrap();
    assert_eq!(modes(&rig, SIZES).await, ["VGA [12, 11]", "XGA [20, 22]"]);

    // After an Initialize a mode starts afresh, since the defaults are what the technician sees.
    device.initialize([]).await.unwrap();
    assert_has(&device.select_mode("VGA").await.unwrap().note, "mode stv6888 VGA --load");
    device.set([code("v_size", 13)]).await.unwrap();
    assert_eq!(modes(&rig, SIZES).await, ["VGA [13, 64]", "XGA [20, 22]"]);
}

#[tokio::test]
async fn loading_a_mode_sends_what_differs_and_leaves_the_outputs_as_they_are() {
    let rig = Rig::new().await;
    refused(rig.device("stv6888").load_mode("VGA").await, ErrorReason::UnitRequired);
    let device = two_modes(&rig).await;
    device.start().await.unwrap();
    device.select_mode("VGA").await.unwrap();
    device.set([code("v_size", 12)]).await.unwrap();
    rig.folder.forget_sent();

    let once = device.with_request_id("once");
    assert!(!once.load_mode("VGA").await.unwrap().repeated);
    assert_eq!(rig.sent("stv6888"), "0116");
    assert_eq!(device.set([code("h_pos", 13)]).await.unwrap().note, "");
    device.load_mode("XGA").await.unwrap();
    assert!(once.load_mode("VGA").await.unwrap().repeated);
    assert_eq!(rig.sent("stv6888"), "011a 012a 0714");
    assert_eq!(modes(&rig, SIZES).await, ["VGA [12, 13]", "XGA [20, 21]"]);
    assert!(outputs_on(&device).await && device.get().await.unwrap().mode == "XGA");

    assert_has(
        &refused(device.load_mode("vga").await, ErrorReason::NotFound),
        "did you mean `VGA`",
    );
    device.stop().await.unwrap();
    device.load_mode("VGA").await.unwrap();
    assert!(!outputs_on(&device).await);
}

#[tokio::test]
async fn an_alignment_gives_its_mode_what_it_confirmed_and_nothing_if_it_fails() {
    let rig = Rig::new().await;
    let (device, fields) = (rig.device("stv2216"), ["r_drive", "hue"]);
    rig.unit("A").begin(["stv2216"]).await.unwrap();
    device.initialize([]).await.unwrap();
    for (mode, level) in [("NTSC", 5), ("PAL", 30)] {
        device.select_mode(mode).await.unwrap();
        device.set(fields.map(|field| code(field, level))).await.unwrap();
    }
    device.initialize([]).await.unwrap();
    for mode in ["NTSC", "only tried"] {
        device.select_mode(mode).await.unwrap();
        spoilt(&device, RECIPE, async |_| Err("no probe".into())).await;
    }
    device.load_mode("PAL").await.unwrap();
    device.select_mode("NTSC").await.unwrap();
    spoilt(&device, RECIPE, async |_| Err("no probe".into())).await;
    assert_eq!(modes(&rig, fields).await, ["NTSC [5, 5]", "PAL [30, 30]"]);
    device.align(RECIPE, ideal_meter).await.unwrap();
    device.select_mode("SECAM").await.unwrap();
    rig.folder.forget_sent();
    device.align(RECIPE, ideal_meter).await.unwrap();
    assert_eq!(rig.sent("stv2216"), "0325 0328", "it only nudges r_drive, and puts it back");
    assert_eq!(modes(&rig, fields).await, ["NTSC [40, 5]", "PAL [30, 30]", "SECAM [40, 30]"]);
    let taken = rig.unit("A").report().await.unwrap().measurements;
    assert!(taken.iter().map(|each| each.outdated).eq([true, true, true, true, false, false]));
}

#[tokio::test]
async fn what_is_done_in_one_mode_neither_outdates_nor_clears_a_measurement_in_another() {
    let rig = Rig::new().await;
    let (unit, device) = (rig.unit("A"), two_modes(&rig).await);
    unit.measure([height(230.0)]).await.unwrap();
    device.select_mode("SVGA").await.unwrap();
    unit.measure([height(230.0)]).await.unwrap();
    device.set([code("v_size", 1)]).await.unwrap();
    let taken = unit.report().await.unwrap().measurements;
    assert!(
        taken.iter().map(|each| (&*each.mode, each.outdated)).eq([("XGA", false), ("SVGA", true)])
    );

    // These go through a device that has no mode.
    unit.begin(["stv2162"]).await.unwrap();
    rig.device("stv2162").initialize([]).await.unwrap();
    unit.measure([height(240.0)]).await.unwrap();
    device.select_mode("XGA").await.unwrap();
    unit.measure([height(230.0)]).await.unwrap();
    // Nor does a reading that was taken with another mode's values.
    device.load_mode("VGA").await.unwrap();
    device.select_mode("SVGA").await.unwrap();
    unit.measure([height(230.0)]).await.unwrap();
    let report = unit.report().await.unwrap();
    assert_has(&report.findings[0].text, "height in mode SVGA is 240");
    assert!(report.measurements.iter().map(|each| &each.mode).eq(["XGA", "SVGA"]));
}

#[tokio::test]
async fn a_mode_that_differs_from_a_known_one_only_in_case_is_remarked() {
    let rig = Rig::new().await;
    let device = two_modes(&rig).await;
    rig.unit("A").end(Verdict::Pass).await.unwrap();
    let rig = rig.restart().await.initialized().await;
    let remark = "`vga` differs only in case from the known mode `VGA`";
    assert_has(&device.select_mode("vga").await.unwrap().note, remark);
    assert_eq!(device.select_mode("vga").await.unwrap().note, "");

    let (name, chip, content) = ("m".into(), "stv6888".into(), "field,PAL,xga\nv_size,1,2".into());
    let request = v1::ImportProfilesRequest { name, chip, content, ..Default::default() };
    assert_has(&rig.import_profiles(request).await.unwrap().receipt.unwrap().note, "mode `XGA`");
    assert_has(&device.select_mode("Pal").await.unwrap().note, "mode `PAL`");
    assert_has(&device.apply_profile(latest("m-PAL")).await.unwrap().note, "mode `Pal`");
}

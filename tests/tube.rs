//! What the simulated tube shows.

use crtbench_client::v1::AlignEnding;
use crtbench_client::v1::alignment_service_client::AlignmentServiceClient;
use crtbench_client::v1::simulator_service_client::SimulatorServiceClient;
use crtbench_server::align::Recipe;
use crtbench_server::chip::{Chassis, Chip, Settings};
use crtbench_server::tube::Tube;
use futures_util::{StreamExt, stream};

use crate::support::*;
use crate::trial::{Family, Fault, History, Trial};

const RED: usize = 0;
const GREEN: usize = 1;
const BLUE: usize = 2;

/// One unit, with its controls at their defaults but for some changes.
struct Screen {
    tube: Tube,
    settings: Settings,
}

impl Screen {
    fn new(chip: &str, changes: &[(&str, u32)]) -> Self {
        let chassis = Chassis::new(Chip::named(chip).unwrap());
        let fields = chassis.chip.map.controls.iter();
        let mut settings: Settings =
            fields.map(|field| (field.name.clone(), chassis.defaults().get(field))).collect();
        for &(name, code) in changes {
            *settings.get_mut(name).unwrap() = code;
        }
        Self { tube: Tube::of_unit(chassis.chip, "SN-1"), settings }
    }

    fn x(&self, across: f64, up: f64) -> f64 {
        self.tube.raster(&self.settings).place(across, up).0
    }

    fn y(&self, up: f64) -> f64 {
        self.tube.raster(&self.settings).place(0.0, up).1
    }

    fn width(&self, up: f64) -> f64 {
        self.x(1.0, up) - self.x(-1.0, up)
    }

    fn light(&self, grey: f64) -> [f64; 3] {
        self.tube.light(&self.settings, grey)
    }
}

/// Something to be seen on the screen.
#[derive(Clone, Copy, Debug)]
enum Effect {
    Left,
    Up,
    Down,
    Wider,
    Narrower,
    Taller,
    TopWider,
    TopNarrower,
    BottomWider,
    BottomNarrower,
    TopHalfTaller,
    MiddleTaller,
    Brighter(usize),
    Dimmer(usize),
    MoreGain(usize),
}

impl Effect {
    /// A number that grows with it.
    fn amount(self, screen: &Screen) -> f64 {
        let flare = |up| screen.width(up) / screen.width(0.0);
        let height = screen.y(1.0) - screen.y(-1.0);
        match self {
            Self::Left => -screen.x(0.0, 0.0),
            Self::Up => screen.y(1.0) + screen.y(-1.0),
            Self::Down => -Self::Up.amount(screen),
            Self::Wider => screen.width(0.0),
            Self::Narrower => -screen.width(0.0),
            Self::Taller => height,
            Self::TopWider => flare(1.0),
            Self::TopNarrower => -flare(1.0),
            Self::BottomWider => flare(-1.0),
            Self::BottomNarrower => -flare(-1.0),
            Self::TopHalfTaller => (screen.y(1.0) - screen.y(0.0)) / height,
            Self::MiddleTaller => (screen.y(0.5) - screen.y(-0.5)) / height,
            Self::Brighter(gun) => screen.light(0.3)[gun],
            Self::Dimmer(gun) => -screen.light(0.3)[gun],
            Self::MoreGain(gun) => screen.light(1.0)[gun] - screen.light(0.0)[gun],
        }
    }
}

/// No direction is given for the STV6888's `pcac` and `paral`, the STV2216's geometry, or the
/// AN5163K's cut-offs, drives and `h_center`. The STV6888's `v_pos` is given both ways.
#[test]
fn each_control_moves_the_picture_the_way_that_its_datasheet_gives() {
    use Effect::*;
    let all = |effect: fn(usize) -> Effect| [RED, GREEN, BLUE].map(effect);
    // A control, its highest code, and what that does when compared with code 0.
    let rows: &[(&str, &str, u32, &[Effect])] = &[
        // The east-west output is lowest at the greatest width.
        ("stv6888", "h_size", 127, &[Narrower]),
        ("stv6888", "pcc", 127, &[TopNarrower, BottomNarrower]),
        ("stv6888", "keyst", 127, &[TopWider, BottomNarrower]), // the top 0.4 V below the bottom
        ("stv6888", "tcc", 127, &[TopNarrower]),                // +1.25 V
        ("stv6888", "bcc", 127, &[BottomNarrower]),             // +1.25 V
        ("stv6888", "h_pos", 127, &[Left]),                     // flyback 11 % of a line later
        ("stv6888", "v_size", 127, &[Taller]),
        // The ramp rises as the beam goes down.
        ("stv6888", "s_cor", 127, &[MiddleTaller]), // -5 % at a quarter, +5 % at three quarters
        ("stv6888", "c_cor", 127, &[TopHalfTaller]), // +3 % half-way
        ("stv2162", "h_width", 63, &[Wider]),
        ("stv2162", "h_position", 63, &[Left]), // flyback 4.7 µs after sync
        ("stv2162", "v_amplitude", 127, &[Taller]),
        ("stv2162", "v_dc", 63, &[Up]),
        // The parabola is there to pull in the top and the bottom.
        ("stv2162", "ew_amplitude", 63, &[TopNarrower, BottomNarrower]),
        ("stv2162", "ew_tilt", 63, &[TopWider, BottomNarrower]), // less of it at the top
        ("stv2162", "ew_shape", 63, &[TopWider, BottomWider]),   // less of it in the corners
        ("stv2162", "r_cutoff", 63, &[Brighter(RED)]), // the loop makes up for a small pulse
        ("stv2162", "g_cutoff", 63, &[Brighter(GREEN)]),
        ("stv2162", "r_drive", 63, &[MoreGain(RED)]),
        ("stv2162", "g_drive", 63, &[MoreGain(GREEN)]),
        ("stv2162", "b_drive", 63, &[MoreGain(BLUE)]),
        ("stv2162", "contrast", 63, &all(MoreGain)),
        ("stv2162", "brightness", 63, &all(Brighter)),
        ("cxa1870s", "h_phase", 15, &[Left]),
        ("cxa1870s", "v_shift", 31, &[Down]),
        ("cxa1870s", "v_size", 63, &[Taller]),
        ("cxa1870s", "v_lin", 15, &[TopHalfTaller]),
        ("cxa1870s", "g_cutoff", 15, &[Brighter(GREEN)]),
        ("cxa1870s", "b_cutoff", 15, &[Brighter(BLUE)]),
        ("cxa1870s", "g_drive", 31, &[MoreGain(GREEN)]),
        ("cxa1870s", "b_drive", 31, &[MoreGain(BLUE)]),
        ("cxa1870s", "picture", 63, &all(MoreGain)),
        ("cxa1870s", "bright", 63, &all(Brighter)),
        ("stv2216", "r_cutoff", 63, &[Dimmer(RED)]), // -150 mV
        ("stv2216", "g_cutoff", 63, &[Dimmer(GREEN)]),
        ("stv2216", "r_drive", 63, &[MoreGain(RED)]),
        ("stv2216", "g_drive", 63, &[MoreGain(GREEN)]),
        ("stv2216", "b_drive", 63, &[MoreGain(BLUE)]),
        ("stv2216", "contrast", 31, &all(MoreGain)),
        ("stv2216", "brightness", 31, &all(Brighter)),
        ("an5163k", "contrast", 127, &all(MoreGain)),
        ("an5163k", "brightness", 255, &all(Brighter)),
    ];
    let mut wrong = Vec::new();
    for &(chip, control, highest, effects) in rows {
        let [low, high] = [0, highest].map(|code| Screen::new(chip, &[(control, code)]));
        let missing = effects.iter().filter(|each| each.amount(&high) < each.amount(&low) + 0.01);
        wrong.extend(missing.map(|effect| format!("{chip} {control}: not {effect:?}")));
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

/// The chip's built-in recipe, with no wait before a reading.
pub fn quick_recipe(chip: &str) -> String {
    Recipe::built_in(chip).unwrap().replace("[targets]", "settle_ms = 0\n[targets]")
}

async fn picture(rig: &Rig, device: &str) -> v1::GetPictureResponse {
    let mut client = SimulatorServiceClient::new(rig.channel().await);
    client.get_picture(v1::GetPictureRequest { device: device.into() }).await.unwrap().into_inner()
}

#[test]
fn an_offset_bit_extends_its_own_cut_off_and_leaves_no_gap() {
    for (gun, cutoff) in ["r_cutoff", "g_cutoff", "b_cutoff"].into_iter().enumerate() {
        let offset = format!("{cutoff}_offset");
        let light =
            |code, bit| Screen::new("an5163k", &[(cutoff, code), (&offset, bit)]).light(0.3);
        let (top, mut extended) = (light(255, 0), light(255, 1));
        assert!(light(0, 1)[gun] <= top[gun] && extended[gun] > 2.0 * top[gun], "{cutoff}");
        extended[gun] = top[gun];
        assert_eq!(extended, top);
    }
}

#[test]
fn a_switch_replaces_the_picture_or_takes_a_gun_from_it() {
    // Each gun's light where the picture is black, and where it is white.
    let rows: &[(&str, &[_], &str)] = &[
        ("stv2162", &[], "--- RGB"),
        ("stv2162", &[("dis_cut", 1)], "--- RGB"),
        ("stv2162", &[("fuf", 1)], "rgb rgb"),
        ("stv2162", &[("fuf", 1), ("dis_cut", 1), ("brightness", 63)], "--- ---"),
        ("cxa1870s", &[("r_on", 0)], "--- -GB"),
        ("cxa1870s", &[("g_on", 0)], "--- R-B"),
        ("cxa1870s", &[("b_on", 0)], "--- RG-"),
        ("cxa1870s", &[("black", 1)], "--- ---"),
        ("cxa1870s", &[("blue", 1)], "--B --B"),
        ("cxa1870s", &[("blue", 1), ("b_on", 0)], "--- ---"),
        ("stv2216", &[("blue_screen", 1)], "--B --B"),
        ("an5163k", &[("blue_back_off", 0)], "--B --B"),
    ];
    for &(chip, switches, expected) in rows {
        let letter = |(light, gun): (f64, char)| match light {
            0.5.. => gun.to_ascii_uppercase(),
            0.005.. => gun,
            _ => '-',
        };
        let screen = Screen::new(chip, switches);
        let shown = [0.0, 1.0].map(|grey| {
            String::from_iter(screen.light(grey).into_iter().zip("rgb".chars()).map(letter))
        });
        assert_eq!(shown.join(" "), expected, "{chip} {switches:?}");
    }
}

#[tokio::test]
async fn a_screen_with_no_picture_does_not_pass_as_white() {
    let rig = Rig::new().await;
    let rows: [(&str, &[&str]); 4] = [
        ("stv2162", &["fuf"]),
        ("stv2162", &["fuf", "dis_cut"]),
        ("cxa1870s", &["black"]),
        ("stv2216", &["blue_screen"]),
    ];
    for (chip, switches) in rows {
        let device = rig.device(chip);
        device.set(switches.iter().map(|&name| code(name, 1))).await.unwrap();
        let result =
            device.align(quick_recipe(chip), async |_| device.simulated_meter().await).await;
        let Err(Error::Misaligned(result)) = result else { panic!("{switches:?}: {result:?}") };
        let ending = result.ending();
        assert!(matches!(ending, AlignEnding::NoEffect | AlignEnding::Unreachable), "{result:?}");
    }
}

#[tokio::test]
async fn a_frozen_loop_keeps_its_cut_offs_and_a_reset_one_forgets_them() {
    let rig = Rig::new().await;
    let device = rig.device("stv2162");
    let greys_after = async |field: &str, value: u32| {
        device.set([code(field, value)]).await.unwrap();
        picture(&rig, "stv2162").await.greys
    };
    let (low, high) = (greys_after("r_cutoff", 10).await, greys_after("r_cutoff", 50).await);
    assert_eq!(greys_after("dis_cut", 1).await, high);
    assert_eq!(greys_after("r_cutoff", 10).await, high);
    // The drive shares its register with dis_cut.
    assert_ne!(greys_after("g_drive", 40).await, high);
    assert_eq!(greys_after("g_drive", 32).await, high);
    assert_eq!(greys_after("dis_cut", 0).await, low);

    let reset = greys_after("res_cut", 1).await;
    assert!(reset != low && reset != high);
    assert_eq!(greys_after("r_cutoff", 50).await, reset);
    assert_eq!(greys_after("dis_cut", 1).await, reset);
    assert_eq!(greys_after("res_cut", 0).await, reset);
    assert_eq!(greys_after("dis_cut", 0).await, high);
}

#[tokio::test]
async fn a_running_set_is_not_lit_while_it_is_blanked() {
    let rig = Rig::new().await;
    let rows: [(&str, &[(&str, u32)]); 5] = [
        ("stv2162", &[("vid_off", 1)]),
        ("stv2162", &[("fuf", 1), ("dis_cut", 1)]),
        ("stv6888", &[("blank_mode", 1)]),
        ("cxa1870s", &[("pix_on", 0)]),
        ("stv2216", &[("rgb_blanking", 1)]),
    ];
    for (chip, switches) in rows {
        let device = rig.device(chip);
        device.start().await.unwrap();
        assert!(picture(&rig, chip).await.lit, "{chip}");
        device.set(switches.iter().map(|&(name, value)| code(name, value))).await.unwrap();
        assert!(!picture(&rig, chip).await.lit, "{switches:?}");
        device.stop().await.unwrap();
    }
}

/// Aligns the STV6888 with the server's own simulated meter, and gives the codes that passed.
async fn align_geometry(rig: &Rig) -> Settings {
    let start = v1::align_request::Message::Start(v1::AlignStart {
        device: "stv6888".into(),
        recipe: quick_recipe("stv6888").into(),
        options: None,
        simulated_meter: true,
    });
    let requests = stream::iter([v1::AlignRequest { message: Some(start) }]);
    let mut client = AlignmentServiceClient::new(rig.channel().await);
    let mut replies = client.align(requests.chain(stream::pending())).await.unwrap().into_inner();
    loop {
        let reply = replies.message().await.unwrap().unwrap();
        if let Some(v1::align_response::Message::Result(result)) = reply.message {
            assert_eq!(result.ending(), AlignEnding::Passed, "{}", result.cause);
            return result.settings;
        }
    }
}

#[tokio::test]
async fn each_mode_aligns_to_codes_of_its_own_that_pass_in_no_other() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    rig.unit("SN-1").begin(["stv6888"]).await.unwrap();
    device.initialize([]).await.unwrap();
    let (modes, mut aligned) = (["", "640x480", "800x600"], Vec::new());
    for mode in modes {
        device.select_mode(mode).await.unwrap();
        let codes = align_geometry(&rig).await;
        assert!(!aligned.contains(&codes), "{mode}");
        aligned.push(codes);
    }

    let chassis = Chassis::new(Chip::named("stv6888").unwrap());
    let recipe = Recipe::parse(quick_recipe("stv6888").as_bytes(), &chassis).unwrap();
    for (own_mode, codes) in modes.into_iter().zip(aligned) {
        device.set(codes.iter().map(|(name, value)| code(name, *value))).await.unwrap();
        for mode in modes {
            device.select_mode(mode).await.unwrap();
            let reading = device.simulated_meter().await.unwrap();
            // This reading has fresh noise, so it may fall a little outside a tolerance.
            let passes = recipe
                .targets
                .iter()
                .all(|(name, aim)| (reading[name] - aim.value).abs() <= 1.25 * aim.tolerance);
            assert_eq!(passes, mode == own_mode, "`{own_mode}` in `{mode}`: {reading:?}");

            let settings = device.inspect().await.unwrap().settings;
            let (x, y) =
                Tube::in_mode(chassis.chip, "SN-1", mode).raster(&settings).place(-1.0, 1.0);
            let corner = picture(&rig, "stv6888").await.rows[0].points[0];
            assert_eq!((corner.x, corner.y), (x as f32, y as f32), "`{mode}`");
        }
    }
}

#[test]
fn a_mode_changes_no_colour_and_the_empty_one_changes_nothing() {
    for chip in CHIPS {
        let Screen { tube, settings } = Screen::new(chip, &[]);
        let in_mode = |mode| Tube::in_mode(Chip::named(chip).unwrap(), "SN-1", mode);
        assert_eq!(in_mode("").truth(&settings), tube.truth(&settings));
        assert_ne!(in_mode("VGA").truth(&settings), tube.truth(&settings));
        assert_eq!(in_mode("VGA").light(&settings, 0.3), tube.light(&settings, 0.3));
    }
}

#[test]
fn the_built_in_recipe_reaches_the_geometry_of_every_mode() {
    let family: Family = &|chip, seed| {
        let tube = Tube::in_mode(chip, &format!("SN-{}", seed / 4), &format!("mode {}", seed % 4));
        Box::new(move |settings| tube.truth(settings))
    };
    let trial = Trial::new("stv6888", "geometry", family).unwrap();
    for history in [History::None, History::Kept] {
        let tally = trial.run(Fault::None, history, 100);
        assert_eq!([tally.readings.len(), tally.failed, tally.false_passes], [100, 0, 0]);
    }
}

//! `SimulatorService`.

use std::time::{Duration, Instant};

use crtbench_proto::v1::get_picture_response::{Light, Point, Row};
use crtbench_proto::v1::inject_request::Event;
use crtbench_proto::v1::simulator_service_server::SimulatorService;
use crtbench_proto::v1::{self, ErrorReason};
use tonic::{Request, Response};

use super::error::bad_request;
use super::{Api, Reply, convert};
use crate::bus::sim::{Fault, Nvm, Signal, SimChip, SimEeprom};
use crate::chip::Chip;
use crate::station::Failure;

const DEFAULT_TIMEOUT: Duration = Duration::from_millis(20);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_WRITE_CYCLE: Duration = Duration::from_secs(1);

#[tonic::async_trait]
impl SimulatorService for Api {
    async fn inject(&self, request: Request<v1::InjectRequest>) -> Reply<v1::InjectResponse> {
        let v1::InjectRequest { device, event } = request.into_inner();
        let event = event.ok_or_else(|| bad_request("name an event to inject"))?;
        if let Some(eeprom) = self.simulated_eeprom(&device)? {
            inject_into(eeprom, event).map_err(|failure| failure.on(&device))?;
            return Ok(Response::new(v1::InjectResponse {}));
        }
        let (sim, chip) = self.simulated(&device)?;
        let bad = |message| Err(bad_request(message).into());
        let lacks = |what| {
            let message = format!("the {} reports no {what}", chip.name);
            Err(Failure::new(ErrorReason::Unsupported, message).on(&device).into())
        };
        match event {
            Event::Nack(run) => sim.set_fault(fault(run, None)),
            Event::Timeout(run) => sim.set_fault(timeout(run)?),
            Event::WriteProtection(_)
            | Event::WriteCycle(_)
            | Event::Erase(_)
            | Event::PowerLossAfter(_) => {
                return bad("that can happen only to an EEPROM");
            }
            Event::ScreenGrid(_) if chip.g2_method().is_none() => return lacks("cut-off status"),
            Event::ScreenGrid(level @ -100..=100) => sim.set_screen_grid(level),
            Event::ScreenGrid(_) => return bad("a screen grid's level is from -100 to 100"),
            Event::LockRange(_) if chip.map.control("h_vco").is_none() => return lacks("h_vco"),
            Event::LockRange(v1::LockRange { min, max }) if min <= max && max <= 15 => {
                sim.set_lock_range(min as u8..=max as u8);
            }
            Event::LockRange(_) => return bad("a lock range is within 0 to 15, the lowest first"),
            Event::CircuitId(_) if chip.map.status.iter().all(|each| each.name != "circuit_id") => {
                return lacks("circuit_id");
            }
            Event::CircuitId(id @ ..=3) => sim.set_circuit_id(id as u8),
            Event::CircuitId(_) => return bad("a circuit_id is from 0 to 3"),
            Event::Power(on) => sim.set_power(on),
            Event::Trip(_) if chip.protection().is_none() => return lacks("protection to trip"),
            Event::Trip(_) => sim.trip(),
            Event::Sync(sync) => sim.set_signal(Signal {
                horizontal: sync.horizontal,
                vertical: sync.vertical,
                composite: sync.composite,
                horizontal_negative: sync.horizontal_negative,
                vertical_negative: sync.vertical_negative,
                field_50hz: sync.field_50hz,
            }),
            Event::WarmUp(time) => sim.set_warm_up(convert::parse_duration(time)?),
        }
        Ok(Response::new(v1::InjectResponse {}))
    }

    async fn inspect(&self, request: Request<v1::InspectRequest>) -> Reply<v1::InspectResponse> {
        let name = &request.get_ref().device;
        let (seen, fields) = match self.simulated_eeprom(name)? {
            Some(eeprom) => (eeprom.inspect(), &[][..]),
            None => self.simulated(name).map(|(sim, chip)| (sim.inspect(), &*chip.map.controls))?,
        };
        Ok(Response::new(v1::InspectResponse {
            powered: seen.powered,
            settings: convert::codes(fields, &seen.registers),
            registers: seen.registers,
            outputs_on: seen.outputs_on,
            tripped: seen.tripped,
            recent_writes: seen.recent_writes,
            write_count: seen.write_count,
            read_count: seen.read_count,
        }))
    }

    async fn read_meter(
        &self,
        request: Request<v1::ReadMeterRequest>,
    ) -> Reply<v1::ReadMeterResponse> {
        let name = &request.get_ref().device;
        let view = self.simulated(name).and_then(|_| self.station.device(name))?.view();
        let values =
            view.identity.simulated_reading_in_mode(&view.unit, &view.mode).unwrap_or_default();
        Ok(Response::new(v1::ReadMeterResponse { values }))
    }

    async fn get_picture(
        &self,
        request: Request<v1::GetPictureRequest>,
    ) -> Reply<v1::GetPictureResponse> {
        let name = &request.get_ref().device;
        let (seen, view) = (self.simulated(name)?.0.inspect(), self.station.device(name)?.view());
        let (tube, settings) =
            view.identity.tube_in_mode(&view.unit, &view.mode).expect("it is simulated");
        let raster = tube.raster(&settings);
        let row = |row: i32| {
            let places = (-16..=16)
                .map(|column| raster.place(f64::from(column) / 16.0, f64::from(row) / -12.0));
            Row { points: places.map(|(x, y)| Point { x: x as f32, y: y as f32 }).collect() }
        };
        let grey = |step: i32| {
            let [red, green, blue] =
                tube.light(&settings, f64::from(step) / 7.0).map(|light| light as f32);
            Light { red, green, blue }
        };
        Ok(Response::new(v1::GetPictureResponse {
            rows: (-12..=12).map(row).collect(),
            greys: (0..=7).map(grey).collect(),
            powered: seen.powered,
            lit: seen.outputs_on && !seen.tripped && !tube.is_blanked(&settings),
        }))
    }
}

impl Api {
    fn simulated(&self, device: &str) -> Result<(&SimChip, &'static Chip), Failure> {
        let identity = &self.station.device(device)?.identity;
        Ok((identity.sim.as_ref().ok_or_else(|| real(device))?, identity.chassis.chip))
    }

    /// Nothing if the name is not an EEPROM's.
    fn simulated_eeprom(&self, name: &str) -> Result<Option<&SimEeprom>, Failure> {
        let eeprom = self.station.eeprom(name).ok();
        eeprom.map(|eeprom| eeprom.sim.as_ref().ok_or_else(|| real(name))).transpose()
    }
}

fn real(device: &str) -> Failure {
    Failure::new(ErrorReason::Unsupported, "it is on a real bus, not a simulated one").on(device)
}

fn inject_into(eeprom: &SimEeprom, event: Event) -> Result<(), Failure> {
    let done = match event {
        Event::Nack(run) => {
            eeprom.set_fault(fault(run, None));
            Ok(())
        }
        Event::Timeout(run) => return timeout(run).map(|fault| eeprom.set_fault(fault)),
        Event::Power(on) => eeprom.alter(|nvm| nvm.set_power(on, Instant::now())),
        Event::WriteProtection(kind) => {
            let kind = kind.try_into().map_err(|_| bad_request("there is no such protection"))?;
            eeprom.alter(|nvm| nvm.protection = kind)
        }
        Event::WriteCycle(time) => match convert::parse_duration(time)? {
            time if time <= LONGEST_WRITE_CYCLE => eeprom.alter(|nvm| nvm.write_cycle = time),
            _ => {
                return Err(bad_request(format!(
                    "a write cycle lasts at most {LONGEST_WRITE_CYCLE:?}"
                )));
            }
        },
        Event::Erase(_) => eeprom.alter(Nvm::erase),
        Event::PowerLossAfter(count) => eeprom.alter(|nvm| nvm.power_loss_after = Some(count)),
        Event::Trip(_)
        | Event::Sync(_)
        | Event::WarmUp(_)
        | Event::ScreenGrid(_)
        | Event::LockRange(_)
        | Event::CircuitId(_) => {
            return Err(bad_request("that cannot happen to an EEPROM"));
        }
    };
    done.map_err(|error| Failure::new(ErrorReason::BusFault, error.to_string()))
}

fn timeout(run: v1::BusFault) -> Result<Fault, Failure> {
    match run.delay.map_or(Ok(DEFAULT_TIMEOUT), convert::parse_duration)? {
        delay if delay <= LONGEST_TIMEOUT => Ok(fault(run, Some(delay))),
        _ => Err(bad_request(format!("a timeout lasts at most {LONGEST_TIMEOUT:?}"))),
    }
}

fn fault(run: v1::BusFault, timeout: Option<Duration>) -> Fault {
    Fault { after: run.after, count: run.count, reads: run.reads, timeout }
}

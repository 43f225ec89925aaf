"""Shows that the simulations and the search can fail.

It puts one fault at a time into a copy of the server, and expects each check to name the rule that
the fault breaks. Give the names of faults to try only those.
"""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
WORKSPACE = TARGET / "faults"
# Cargo knows a package by its path, so this one is never mistaken for the real server.
SERVER = "faulty-server"


class Fault(NamedTuple):
    name: str
    # A pattern for what the checker says.
    breach: str
    search: str
    # A file of server/src/device, its text, and what to put in its place.
    edits: list[tuple[str, str, str]]


IS_SET = "matches!(job.request.command, Command::Set(_))"
IS_FIRST_TRY = "self.request.context.first_tried.is_none()"
FAULTS = [
    Fault(
        "a-queued-set-outlasts-a-stop",
        # It outlasts a shutdown's Stop too, and the search may come to that first.
        "unasked switch-on|unsent Stop: the server shut down",
        "a_set_that_switches_on_beside_a_stop",
        [("authorize.rs", "&& job.is_overtaken", f"&& job.is_overtaken && !{IS_SET}")],
    ),
    Fault(
        "a-set-switches-on-after-a-trip",
        "unasked switch-on",
        "a_set_that_switches_on_beside_a_trip",
        [("authorize.rs", "needs.no_trip || impact.switches_on", "needs.no_trip")],
    ),
    Fault(
        "a-set-leaves-the-device-stopped",
        "false state",
        "a_set_that_switches_on_beside_a_stop",
        [("active.rs", "if self.impact.switches_on {", "if self.goal.starts() {")],
    ),
    Fault(
        "a-used-id-swallows-a-stop",
        # A Stop that is swallowed cancels no switch-on either.
        "unsent Stop|was asked for before a Stop",
        "a_start_beside_a_stop_that_is_repeated",
        [
            (
                "job.rs",
                "matches!(self.request.command, Command::Stop)",
                f"matches!(self.request.command, Command::Stop) && {IS_FIRST_TRY}",
            )
        ],
    ),
    Fault(
        "a-failed-stop-is-forgotten",
        "unsent Stop",
        "a_set_that_switches_on_beside_a_stop",
        [
            (
                "stops.rs",
                "let new = ||",
                "if self.owed.is_none() { return } let new = ||",
            )
        ],
    ),
    Fault(
        "initialize-undoes-a-trim",
        "guarded change",
        "an_engineers_trim",
        [
            ("admit.rs", "context.role < Role::Engineer", "context.role > Role::Engineer"),
            (
                "authorize.rs",
                "= impact.changes_guarded {",
                (
                    "= impact.changes_guarded"
                    " && !matches!(job.request.command, Command::Initialize(_)) {"
                ),
            ),
        ],
    ),
    Fault(
        "a-new-unit-forgets-the-drive",
        "unsent Stop",
        "a_new_unit_beside_a_silence_and_a_shutdown",
        [
            (
                "state.rs",
                "let mut shadow = chassis.blank_shadow();",
                "self.outputs = Outputs::Off; let mut shadow = chassis.blank_shadow();",
            )
        ],
    ),
    Fault(
        "a-brief-silence-is-a-new-set",
        "unasked switch-on",
        "a_new_unit_and_its_initialize",
        [("poll.rs", "Duration::from_secs(3)", "Duration::ZERO")],
    ),
]


class RunFault(NamedTuple):
    name: str
    breach: str
    # A file of server/src, its text, and what to put in its place. There `FAULTY` stands for
    # whether this fault is switched on, so that one build serves them all.
    edit: tuple[str, str, str]


RUN_FAULTS = [
    RunFault(
        "a-trip-stops-only-its-own-chip",
        "set left running",
        (
            "workflow/run/course.rs",
            "join(self.hold.stop(&mishap.cause), steps)",
            (
                "join(async { if !(FAULTY && mishap.is_trip) { self.hold.stop(&mishap.cause).await } },"
                " steps)"
            ),
        ),
    ),
    RunFault(
        "programming-comes-before-the-judgement",
        "bad unit programmed",
        (
            "workflow/run/course.rs",
            "model::judge(self.model, place, &self.bench.report().await?, &self.hold.run)?;",
            (
                "let report = self.bench.report().await?;"
                " if !FAULTY { model::judge(self.model, place, &report, &self.hold.run)? }"
            ),
        ),
    ),
    RunFault(
        "recovery-does-not-stop",
        "output left on",
        (
            "workflow/run/hold.rs",
            'self.stop("the run ends").await;',
            'if !(FAULTY && began.is_none()) { self.stop("the run ends").await }',
        ),
    ),
    RunFault(
        "a-common-field-stays-in-one-mode",
        "false pass: the common|its modes differ",
        (
            "workflow/run/modes.rs",
            "let changed = common_changes(device, before, &now.settings);",
            (
                "let before = if FAULTY { &now.settings } else { before };"
                " let changed = common_changes(device, before, &now.settings);"
            ),
        ),
    ),
    RunFault(
        "any-finding-counts-as-optional",
        "false pass",
        (
            "model/verdict.rs",
            "    finding.station == run.station",
            "    FAULTY || finding.station == run.station",
        ),
    ),
]


def make_workspace() -> None:
    """Links all but the server, so that nothing else is built again."""
    shutil.rmtree(WORKSPACE, ignore_errors=True)
    WORKSPACE.mkdir(parents=True)
    for entry in ROOT.iterdir():
        if entry.name not in ("Cargo.toml", "Cargo.lock", "server", "target", ".git"):
            (WORKSPACE / entry.name).symlink_to(entry)
    manifest = (ROOT / "Cargo.toml").read_text().replace('"server"', f'"{SERVER}"')
    (WORKSPACE / "Cargo.toml").write_text(manifest)
    shutil.copy(ROOT / "Cargo.lock", WORKSPACE)
    shutil.copytree(ROOT / "server", WORKSPACE / SERVER, symlinks=True, copy_function=shutil.copy)


def start_afresh() -> None:
    """Takes the last fault out."""
    source = WORKSPACE / SERVER / "src"
    shutil.copytree(ROOT / "server/src", source, dirs_exist_ok=True, copy_function=shutil.copy)


def edit(name: str, file: str, right: str, wrong: str) -> None:
    path = WORKSPACE / SERVER / "src" / file
    text = path.read_text()
    if text.count(right) != 1:
        sys.exit(f"{name}: {file} no longer has `{right}` exactly once")
    path.write_text(text.replace(right, wrong))


def trials(names: list[str]) -> Iterator[tuple[Fault | RunFault, str, str]]:
    """Puts each fault back, and gives it with each check that must find it, and that one's test."""
    for fault in (fault for fault in FAULTS if fault.name in names):
        start_afresh()
        for file, right, wrong in fault.edits:
            edit(fault.name, f"device/{file}", right, wrong)
        yield fault, "simulation", "no_seed_breaks_a_rule"
        yield fault, "search", fault.search
    start_afresh()
    for name, _, (file, right, wrong) in RUN_FAULTS:
        is_on = f'std::env::var("FAULT").is_ok_and(|name| name == "{name}")'
        edit(name, file, right, wrong.replace("FAULTY", is_on))
    for own in (fault for fault in RUN_FAULTS if fault.name in names):
        yield own, "simulation of runs", "no_run_leaves_an_output_on"


def finding(test: str, fault: Fault | RunFault) -> str | None:
    """The line in which a test names the breach."""
    command = ["cargo", "test", "--quiet", "--workspace", "--lib", test]
    environment = os.environ | {"CARGO_TARGET_DIR": str(TARGET), "RUST_BACKTRACE": "0"}
    environment["FAULT"] = fault.name
    run = subprocess.run(
        command, cwd=WORKSPACE, env=environment, capture_output=True, text=True, check=False
    )
    found = next((line for line in run.stdout.splitlines() if re.search(fault.breach, line)), None)
    if found is None:
        print(run.stdout[-2000:], run.stderr[-2000:], sep="\n")
    return found


def main() -> None:
    known = [fault.name for fault in FAULTS] + [fault.name for fault in RUN_FAULTS]
    names = sys.argv[1:] or known
    if unknown := set(names) - set(known):
        sys.exit(f"there is no fault {', '.join(sorted(unknown))}")
    make_workspace()
    missed = []
    for fault, finder, test in trials(names):
        found = finding(test, fault)
        print(f"{fault.name}, by the {finder}: {(found or 'NOT FOUND')[:90]}", flush=True)
        if found is None:
            missed.append(f"{fault.name} by the {finder}")
    if missed:
        sys.exit(f"not found: {', '.join(missed)}")


if __name__ == "__main__":
    main()

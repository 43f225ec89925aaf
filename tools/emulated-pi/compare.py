"""Compares QEMU's trace of the I2C bus with the audit log that the guest printed."""

import json
import re
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

MUX = 0x70
EEPROM = 0x50
EEPROM_SIZE = 4096
#: Each device's address, and the mux's channel mask if it is behind that.
DEVICES = {(0x46, None): "deflection", (0x44, 1 << 2): "video", (EEPROM, None): "memory"}
#: The kernel's EEPROM driver reads its chip once, as it binds.
KERNELS_PROBE = ((0x44, 1 << 5), "0000")
MESSAGES = [
    "the kernel driver `at24` owns address 0x44",
    "absent: the chip at 0x45 on bus `main` failed to answer (no acknowledge)",
    "is held by another crtbench-server",
    # By map.toml: 70, then 33 inverted in the upper seven bits, then 65.
    "000100 46 bc 41",
    "h_pos 90 -> 33, v_size 20 -> 70; from memory",
    "\nfinished",
]
#: Stands in place of a device's name where the bytes are the EEPROM's whole contents.
READ = "a read of memory"


@dataclass
class Transaction:
    address: int
    sent: bytearray = field(default_factory=bytearray)
    received: bytearray = field(default_factory=bytearray)

    def is_location(self) -> bool:
        """Two bytes select a location in the EEPROM and store nothing. A third would be data."""
        return self.address == EEPROM and len(self.sent) == 2 and not self.received


def transactions(trace: Iterable[str]) -> list[Transaction]:
    """QEMU's controller shows a repeated start as a stop and a start, so this joins the two."""
    found: list[Transaction] = []
    for line in trace:
        match = re.search(r"i2c_\w+ (\w+)\(addr:0x(\w+)\)(?: data:0x(\w+))?", line)
        if not match:
            continue
        event, address = match[1], int(match[2], 16)
        if event == "send":
            found[-1].sent.append(int(match[3], 16))
        elif event == "recv":
            found[-1].received.append(int(match[3], 16))
        elif event.startswith("start"):
            # QEMU calls the start of a read `start_async`.
            goes_on = event == "start_async" and address == EEPROM
            if not (goes_on and found and found[-1].is_location()):
                found.append(Transaction(address))
    return found


def on_the_wire(trace: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each write and each whole read of the EEPROM, and anything that should not be there."""
    channels, contents = 0, bytearray()
    for each in transactions(trace):
        place = (each.address, None if (each.address, None) in DEVICES else channels)
        if each.address == EEPROM and each.received:
            if each.sent == len(contents).to_bytes(2, "big"):
                contents += each.received
            elif each.sent or len(each.received) != 1:
                yield (
                    f"neither a poll nor the next read, from {each.sent.hex()}",
                    each.received.hex(),
                )
            if len(contents) >= EEPROM_SIZE:
                yield READ, contents.hex()
                contents.clear()
        elif each.address == EEPROM:
            yield DEVICES[place], f"{each.address:02x}{each.sent.hex()}"
        elif each.address == MUX and each.sent:
            channels = each.sent[-1]
        elif each.sent and (place, each.sent.hex()) != KERNELS_PROBE:
            yield DEVICES.get(place, f"nobody's place {place}"), each.sent.hex()
    if contents:
        yield "part of a read", contents.hex()


def in_the_log(console: str) -> Iterator[tuple[str, str]]:
    """Every write that was tried, except on the absent chip: QEMU traces no unanswered address."""
    for record in (json.loads(line) for line in console.splitlines() if line.startswith("{")):
        for write in record["writes"]:
            unanswered = (record["device"], write["outcome"]) == ("absent", "failed")
            if write["outcome"] != "not_sent" and not unanswered:
                yield from [(record["device"], write["bytes"])] * (1 + write["retries"])
        # A backup is read twice, and what was written is read back once.
        if record["device"] == "memory" and record["registers"]:
            yield from [(READ, record["registers"])] * (1 + (record["action"] == "eeprom_read"))


def main(console: str, trace: str) -> str | None:
    wire, log = list(on_the_wire(trace.splitlines())), list(in_the_log(console))
    if "UNEXPECTED" in console:
        return "a command did not end as it should"
    for message in MESSAGES:
        if message not in console:
            return f"the guest never said: {message}"
    for index, (sent, recorded) in enumerate(zip_longest(wire, log)):
        if sent != recorded:
            return f"step {index} was {sent!s:.120} on the bus, and is {recorded!s:.120} in the log"
    if {device for device, _ in wire} != {*DEVICES.values(), READ}:
        return "a device got no write, or the EEPROM was never read"
    print("The trace equals the log:")
    for device in DEVICES.values():
        print(f"  {device}: {sum(name == device for name, _ in wire)} writes")
    print(f"  memory: {sum(name == READ for name, _ in wire)} whole reads")
    return None


if __name__ == "__main__":
    sys.exit(main(*(Path(name).read_text(errors="replace") for name in sys.argv[1:])))

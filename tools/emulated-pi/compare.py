"""Compares QEMU's trace of the I2C bus with the audit log that the guest printed."""

import json
import re
import sys
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from pathlib import Path

MUX = 0x70
#: Each device's address, and the mux's channel mask if it is behind that.
DEVICES = {(0x46, None): "deflection", (0x44, 1 << 2): "video"}
#: The kernel's EEPROM driver reads its chip once, as it binds.
KERNELS_PROBE = ((0x44, 1 << 5), "0000")
MESSAGES = [
    "the kernel driver `at24` owns address 0x44",
    "absent: the chip at 0x45 on bus `main` failed to answer (no acknowledge)",
    "is held by another crtbench-server",
    "\nfinished",
]


def transactions(trace: Iterable[str]) -> Iterator[tuple[int, bytes]]:
    """The address and bytes of each write."""
    sent = bytearray()
    for line in trace:
        if match := re.search(r"i2c_send .*addr:0x(\w+)\) data:0x(\w+)", line):
            address = int(match[1], 16)
            sent.append(int(match[2], 16))
        elif "i2c_event" in line and sent:
            yield address, bytes(sent)
            sent.clear()


def on_the_wire(trace: Iterable[str]) -> Iterator[tuple[str, str]]:
    channels = 0
    for address, data in transactions(trace):
        place = (address, None if (address, None) in DEVICES else channels)
        if address == MUX:
            channels = data[-1]
        elif (place, data.hex()) != KERNELS_PROBE:
            yield DEVICES.get(place, f"nobody's place {place}"), data.hex()


def in_the_log(console: str) -> Iterator[tuple[str, str]]:
    """Every write that was tried, except on the absent chip: QEMU traces no unanswered address."""
    for record in (json.loads(line) for line in console.splitlines() if line.startswith("{")):
        for write in record["writes"]:
            unanswered = (record["device"], write["outcome"]) == ("absent", "failed")
            if write["outcome"] != "not_sent" and not unanswered:
                yield from [(record["device"], write["bytes"])] * (1 + write["retries"])


def main(console: str, trace: str) -> str | None:
    wire, log = list(on_the_wire(trace.splitlines())), list(in_the_log(console))
    if "UNEXPECTED" in console:
        return "a command did not end as it should"
    for message in MESSAGES:
        if message not in console:
            return f"the guest never said: {message}"
    for index, (sent, recorded) in enumerate(zip_longest(wire, log)):
        if sent != recorded:
            return f"write {index} was {sent} on the bus, and is {recorded} in the log"
    if {device for device, _ in wire} != set(DEVICES.values()):
        return "a chip got no write"
    count = sum(len(data) // 2 for _, data in wire)
    print(f"The trace equals the log: {len(wire)} writes, {count} bytes.")
    return None


if __name__ == "__main__":
    sys.exit(main(*(Path(name).read_text(errors="replace") for name in sys.argv[1:])))

#!/usr/bin/env python3
"""Checks the hash chain of a whole `crtbench audit export --format jsonl`, without a server.

Usage: check_export.py FILE [LINK:HASH]

It rebuilds each entry from the fields that the export shows, so those are what it proves.
The file may be UTF-8, or UTF-16 as PowerShell saves it.
"""

import hashlib
import io
import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

Json = dict[str, Any]

INTENT = ["action", "caller", "chip", "details", "device", "digest", "mode", "reason"]
INTENT += ["request_id", "simulated", "station", "time", "unit"]
OUTCOME = ("error", "error_reason", "held", "registers", "result", "state", "status")
# Those in which Windows may read a program's output.
CODE_PAGES = [437, 720, 737, 775, 850, 852, 855, 857, 862, 866, 874, 932, 936, 949, 950]
CODE_PAGES += range(1250, 1259)
EXPORT_AGAIN = "export it again with `crtbench audit export --format jsonl`"


class FlawError(Exception):
    """The first thing that is wrong with an export."""


def canonical(entry: Json) -> str:
    present = {key: value for key, value in entry.items() if value}
    return json.dumps(present, sort_keys=True, separators=(",", ":"), ensure_ascii=False)


def without_nulls(item: Json) -> Json:
    return {key: value for key, value in item.items() if value is not None}


def measurement(item: Json) -> Json:
    def plain(value: Any) -> str:
        return value if isinstance(value, str) else format(Decimal(repr(value)).normalize(), "f")

    return {key: plain(value) for key, value in without_nulls(item).items()}


def intent(record: Json) -> Json:
    return {key: record[key] for key in INTENT} | {
        "changes": [without_nulls(change) for change in record["changes"]],
        "measurements": [measurement(item) for item in record["measurements"]],
        "writes": [write["bytes"] for write in record["writes"]],
    }


def outcome(record: Json) -> Json:
    attempts = [
        without_nulls({"outcome": write["outcome"], "retries": write["retries"] or None})
        for write in record["writes"]
    ]
    return {key: record[key] for key in OUTCOME} | {"writes": attempts}


def entries(record: Json) -> list[tuple[str, Json]]:
    if len(record["chain"]) > 1:
        return [("intent", intent(record)), ("outcome", outcome(record))]
    shown = {key: value for key, value in outcome(record).items() if value and key != "writes"}
    sent = {write["outcome"] for write in record["writes"]}
    if shown != {"result": "in_doubt"} or sent - {"in_doubt"}:
        raise FlawError(f"record {record['seq']} shows an outcome that is not in the chain")
    return [("intent", intent(record))]


def link_hash(previous: str, entry: bytes) -> str:
    return hashlib.sha256(f"{previous} ".encode() + entry).hexdigest()


def garbling_code_page(previous: str, text: str, stated: str) -> int | None:
    """The code page in which the entry's UTF-8 was misread, if that is all that is wrong."""
    for page in CODE_PAGES:
        with suppress(UnicodeError):
            if link_hash(previous, text.encode(f"cp{page}")) == stated:
                return page
    return None


def check_link(previous: str, link: int, seq: int, text: str, stated: str) -> None:
    if link_hash(previous, text.encode()) == stated:
        return
    if page := garbling_code_page(previous, text, stated):
        raise FlawError(
            f"record {seq} was garbled by being read in code page {page}; in PowerShell, run "
            f"`[Console]::OutputEncoding = [Text.UTF8Encoding]::new()` and {EXPORT_AGAIN}"
        )
    raise FlawError(f"record {seq} was edited: link {link} has the wrong hash")


def read_lines(path: Path) -> Iterator[str]:
    with path.open("rb") as file:
        encoding = json.detect_encoding(file.peek(4)[:4])
        try:
            yield from io.TextIOWrapper(file, encoding)
        except UnicodeError as error:
            name = encoding.removesuffix("-sig").upper()
            raise FlawError(
                f"{path} is not valid {name}: it was cut short or saved in a code page; "
                f"{EXPORT_AGAIN}"
            ) from error


def check(lines: Iterable[str], known_head: str | None = None) -> str:
    """Gives the head of the chain."""
    link, digest = 0, "0" * 64
    passed_known = known_head in (None, f"{link}:{digest}")
    waiting: dict[int, tuple[int, str, str]] = {}
    # An editor may add empty lines, or end the file with Ctrl-Z.
    filled = (each for each in enumerate(lines, start=1) if each[1].strip(" \t\r\n\x1a"))
    for seq, (row, line) in enumerate(filled, start=1):
        try:
            record = json.loads(line)
            if record["seq"] != seq:
                raise FlawError(f"record {seq} was removed or moved")
            for place, (kind, entry) in zip(record["chain"], entries(record), strict=True):
                number, stated = place.split(":")
                if int(number) <= link or int(number) in waiting:
                    raise FlawError(f"record {seq} claims a link that is taken")
                waiting[int(number)] = (seq, f"{kind} {seq} {canonical(entry)}", stated)
        except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
            raise FlawError(f"line {row} is not a record: {error!r}; {EXPORT_AGAIN}") from error
        while link + 1 in waiting:
            link += 1
            owner, text, stated = waiting.pop(link)
            check_link(digest, link, owner, text, stated)
            digest = stated
            passed_known |= known_head == f"{link}:{digest}"
    if waiting:
        raise FlawError(f"link {link + 1} is missing")
    if not passed_known:
        raise FlawError("the chain does not pass through the head that was noted")
    return f"{link}:{digest}"


def main() -> int:
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    try:
        print("Head:", check(read_lines(Path(sys.argv[1])), *sys.argv[2:]))
    except (FlawError, OSError, UnicodeError) as error:
        sys.exit(f"error: {error}")
    return 0


if __name__ == "__main__":
    sys.exit(main())

#!/usr/bin/env python3
"""Checks the hash chain of a whole `crtbench audit export --format jsonl`, without a server.

Usage: check_export.py FILE [LINK:HASH]

It rebuilds each entry from the fields that the export shows, so those are what it proves.
"""

import hashlib
import json
import sys
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any

Json = dict[str, Any]

INTENT = ["action", "caller", "chip", "details", "device", "digest", "mode", "reason"]
INTENT += ["request_id", "simulated", "station", "time", "unit"]
OUTCOME = ("error", "error_reason", "held", "registers", "result", "state", "status")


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


def check(lines: Iterable[str], known_head: str | None = None) -> str:
    """Gives the head of the chain."""
    link, digest = 0, "0" * 64
    passed_known = known_head in (None, f"{link}:{digest}")
    waiting: dict[int, tuple[int, str, str]] = {}
    for seq, line in enumerate(lines, start=1):
        try:
            record = json.loads(line)
            if record["seq"] != seq:
                raise FlawError(f"record {seq} was removed or moved")
            for place, (kind, entry) in zip(record["chain"], entries(record), strict=True):
                number, stated = place.split(":")
                if int(number) <= link or int(number) in waiting:
                    raise FlawError(f"record {seq} claims a link that is taken")
                waiting[int(number)] = (seq, f"{kind} {seq} {canonical(entry)}", stated)
        except (KeyError, TypeError, ValueError) as error:
            raise FlawError(f"line {seq} is not a record: {error!r}") from error
        while link + 1 in waiting:
            link += 1
            owner, text, stated = waiting.pop(link)
            digest = hashlib.sha256(f"{digest} {text}".encode()).hexdigest()
            if digest != stated:
                raise FlawError(f"record {owner} was edited: link {link} has the wrong hash")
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
        with Path(sys.argv[1]).open(encoding="utf-8-sig") as lines:
            print("Head:", check(lines, *sys.argv[2:]))
    except (FlawError, OSError, UnicodeError) as error:
        sys.exit(f"error: {error}")
    return 0


if __name__ == "__main__":
    sys.exit(main())

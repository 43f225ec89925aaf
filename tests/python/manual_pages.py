"""Reads the manual: its blocks, the commands in them, and its links. Nothing here runs anything.

docs/testing.md tells a writer what each kind of block means.
"""

import re
import textwrap
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
# The number of a record or a run, as a reply gives it.
SEQ = r"(?:(?<=record )|(?<=[Rr]un ))\d+\b"


@dataclass
class Command:
    # With its continuation lines joined, and without its comment.
    text: str
    line: int
    comment: str = ""
    # The output that the page shows.
    shown: list[str] = field(default_factory=list)

    @property
    def must_fail(self):
        shows_failure = any(line.startswith(("error:", "FAIL")) for line in self.shown)
        return shows_failure or bool(re.search(r"\bfails\b", self.comment))


@dataclass
class Block:
    language: str
    text: str
    # That of its first line after the fence.
    line: int

    @property
    def file_name(self):
        """The name in a first line such as `# bench.toml`."""
        found = re.match(r"# ([\w-]+\.\w+)\n", self.text)
        return found and found[1]

    @property
    def has_prompts(self):
        return self.language == "console" or self.text.startswith("$ ")

    def commands(self):
        if self.file_name or not (self.has_prompts or self.language in ("sh", "bash", "shell")):
            return []
        commands = []
        lines = enumerate(self.text.splitlines(), self.line)
        for number, line in lines:
            if self.has_prompts and not line.startswith("$ "):
                assert commands, f"line {number} is output, but no command comes before it"
                commands[-1].shown.append(line)
                continue
            while line.endswith("\\"):
                line = f"{line[:-1].rstrip()} {next(lines)[1].strip()}"
            text, comment = split_comment(line.removeprefix("$ "))
            if text:
                commands.append(Command(text, number, comment))
        return commands


def split_comment(line):
    for token in re.finditer(r"""'[^']*'|"[^"]*"|(?<!\S)#""", line):
        if token[0] == "#":
            return line[: token.start()].strip(), line[token.end() :]
    return line.strip(), ""


class Page:
    def __init__(self, path, text=None):
        self.path, self.name = path, path.relative_to(ROOT).as_posix()
        text = path.read_text(encoding="utf-8") if text is None else text
        self.blocks = [
            Block(found[2], textwrap.dedent(found[3]), text.count("\n", 0, found.start(3)) + 1)
            for found in FENCE.finditer(text)
        ]
        self.prose = FENCE.sub("", text)
        assert "```" not in self.prose, f"{self.name} has a block that is not closed"

    def commands(self):
        return [command for block in self.blocks for command in block.commands()]

    def has(self, language):
        return any(block.language == language for block in self.blocks)

    def spans(self):
        return spans(self.prose)

    def command_cells(self):
        """The code in each first cell of the tables whose first heading is "command"."""
        tables = re.findall(r"^\| command \|.*\n\|[-|: ]+\n((?:\|.*\n)+)", self.prose, re.MULTILINE)
        rows = [row for table in tables for row in table.splitlines()]
        return [spans(re.split(r"(?<!\\)\|", row)[1]) for row in rows]

    def links(self):
        """The targets of its links and images, but for those on other sites."""
        text = re.sub(r"`[^`]*`", "code", self.prose)
        targets = re.findall(r"\]\(([^)\s]+)", text)
        targets += re.findall(r"^\[[^]]+\]: +(\S+)", text, re.MULTILINE)
        return [target for target in targets if not re.match(r"\w+:", target)]

    def anchors(self):
        """The names that GitHub gives its headings."""
        anchors = set()
        for heading in re.findall(r"^#+ (.*)", self.prose, re.MULTILINE):
            words = re.sub(r"\]\([^)]*\)", "", heading).strip().lower()
            name = first = re.sub(r"[^\w -]", "", words).replace(" ", "-")
            repeats = 0
            while name in anchors:
                repeats += 1
                name = f"{first}-{repeats}"
            anchors.add(name)
        return anchors


def spans(text):
    return [" ".join(span.replace("\\|", "|").split()) for span in re.findall(r"`([^`]+)`", text)]


def manual():
    paths = [ROOT / "README.md", ROOT / "client/python/README.md", *ROOT.glob("docs/**/*.md")]
    return [Page(path) for path in sorted(paths)]


def broken_links(page):
    for link in page.links():
        file, _, anchor = link.partition("#")
        path = (page.path.parent / file).resolve() if file else page.path
        if file and not (path.exists() and path.is_relative_to(ROOT)):
            yield link
        elif anchor and path.suffix == ".md":
            target = Page(path) if file else page
            if anchor not in target.anchors():
                yield link


def match_output(shown, output):
    """Gives nothing if they differ, or else maps each record's number as shown to the real one."""
    numbers = []

    def pattern(line):
        if line == "…":
            return r"(?:.*\n)*?"
        parts = re.split(rf"(…|(?<=127\.0\.0\.1:)\d+|{SEQ}|(?<![\w.])-?\d+\.\d+(?![\d.]))", line)
        text = re.escape(parts[0])
        for before, varying, after in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
            if varying == "…":
                text += ".*"
            elif "." in varying:
                text += r"-?\d+(?:\.\d+)?"
            elif before.endswith(":"):
                text += r"\d+"
            else:
                text += r"(\d+)"
                numbers.append(varying)
            text += re.escape(after)
        return text + r"\n"

    def tidy(lines):
        return [" ".join(line.split()) for line in lines if line.strip()]

    whole = "".join(pattern(line) for line in tidy(shown))
    found = re.fullmatch(whole, "".join(f"{line}\n" for line in tidy(output.splitlines())))
    return found and dict(zip(numbers, found.groups(), strict=True))

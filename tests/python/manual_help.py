"""Checks a command that cannot be run, such as one in a table, against the program's --help."""

import re
import subprocess
from dataclasses import dataclass
from functools import cache

from manual_reader import binaries

PROGRAMS = ("crtbench", "crtbench-server")
FLAG = re.compile(r"(?<![\w-])--[a-z][\w-]*")


@dataclass
class Help:
    subcommands: set[str]
    flags: set[str]
    # Those of its flags that take a value.
    valued: set[str]
    # As in `sim inject DEVICE trip`.
    has_argument_first: bool


@cache
def help_of(program, *path):
    command = [binaries() / program, "help", *path]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    section = re.search(r"^Commands:\n((?:.+\n)+)", text, re.MULTILINE)
    flags = re.findall(r"^ {2}(?:-\w,| {3}) (--[\w-]+)( <)?", text, re.MULTILINE)
    return Help(
        subcommands=set(re.findall(r"^  (\S+)", section[1] if section else "", re.MULTILINE)),
        flags={flag for flag, _ in flags},
        valued={flag for flag, value in flags if value},
        has_argument_first=bool(re.search(r"Usage: .*> <COMMAND>", text)),
    )


def flags_under(*path):
    """Those of this command and of all its subcommands."""
    own = help_of(*path)
    return own.flags.union(*(flags_under(*path, name) for name in own.subcommands - {"help"}))


def parse(text):
    """Gives the program with its subcommands, and what is wrong with the text, if anything."""
    # Leave out quotations, a pipe or a redirection, and the marks of a synopsis.
    text = re.sub(r"""'[^']*'|"[^"]*\"""", "TEXT", text)
    text = re.split(r" (?:\| (?!--)|\d?>)", text)[0]
    program, *words = re.sub(r"[][|]", " ", text).split()
    path, has_had_argument = [program], False
    words = iter(words)
    for word in words:
        own = help_of(*path)
        if word in own.valued:
            next(words, None)
        elif word.startswith("-") or not own.subcommands:
            continue
        elif own.has_argument_first and not has_had_argument:
            has_had_argument = True
        elif word in own.subcommands - {"help"}:
            path.append(word)
        elif re.fullmatch(r"[a-z][a-z\d-]*", word) and word != "help":
            return path, f"`{' '.join(path)}` has no subcommand {word}"
    unknown = set(FLAG.findall(text)) - flags_under(*path)
    return path, f"`{' '.join(path)}` has no flag {min(unknown)}" if unknown else None


def in_full(span):
    """Gives the command that a piece of code stands for, or nothing if it is no command."""
    if found := re.search(r"(?:^|\| |sudo (?:-u \w+ )?)(crtbench(?:-server)? .*)", span):
        return found[1]
    # Not a line of TOML, such as `mode = "PAL"`.
    if " " in span and " = " not in span:
        for program in PROGRAMS:
            if span.split()[0] in help_of(program).subcommands:
                return f"{program} {span}"
    return None


def cell_in_full(cell):
    """In a cell such as "`runs list`, `follow`", the second command is `runs follow`."""
    group = []
    for span in cell:
        first = span.split()[0]
        if first.startswith("--"):
            continue
        if first in PROGRAMS:
            command = span
        elif group and first in help_of(*group).subcommands:
            command = " ".join([*group, span])
        else:
            command = f"crtbench {span}"
        group = parse(command)[0][:-1]
        yield command


def mentions(page):
    """Every command that the page's sentences and tables give."""
    commands = [command for cell in page.command_cells() for command in cell_in_full(cell)]
    commands += filter(None, map(in_full, page.spans() + [each.text for each in page.commands()]))
    return sorted(set(commands))


def unknown_words(page):
    faults = [f"`{each}`: {fault}" for each in mentions(page) if (fault := parse(each)[1])]
    # A flag on its own may belong to any command.
    known = flags_under("crtbench") | flags_under("crtbench-server")
    alone = [flag for span in page.spans() if span.startswith("--") for flag in FLAG.findall(span)]
    return faults + [f"no command has the flag {flag}" for flag in alone if flag not in known]

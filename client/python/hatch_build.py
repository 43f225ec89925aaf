"""Generates the parts of the package that are not in the repository.

The messages and each chip's keyword types come from the .proto files. The blocking API comes from
`crtbench/aio`, with `async` and `await` taken out. After you edit `crtbench/aio` in an editable
install, run this file to generate the blocking API again.
"""

import os
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import Any

import unasync
from google.protobuf import descriptor_pb2 as pb
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from protoc import PROTOC_EXE

#: The modules that each API has its own version of.
WRITTEN_TWICE = ("__init__.py", "_tasks.py", "_transport.py")
#: The blocking names that unasync does not know.
BLOCKING_NAMES = {
    "AbstractAsyncContextManager": "AbstractContextManager",
    "aclose": "close",
    "aclosing": "closing",
    "anext": "next",
}


class Generate(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        protos = find_protos(Path(self.root))
        if self.target_name == "sdist":
            build_data["force_include"][str(protos / "crtbench")] = "protos/crtbench"
        if self.target_name != "wheel":
            return
        source = Path(self.root, "src")
        write_blocking_api(source / "crtbench")
        files = compile_protos(protos, source)
        shared = [file for file in files if file.package == "crtbench.v1"]
        (source / "crtbench/v1/__init__.py").write_text(exports(shared))
        for file in files:
            if file not in shared:
                package = (source / file.name).parent
                (package / "__init__.py").write_text(exports([file]))
                (package.parent / "__init__.py").write_text(keywords(file))
        build_data["artifacts"] += ["src/crtbench/**/*.py", "src/crtbench/**/*.pyi"]


def write_blocking_api(package: Path) -> None:
    for name, text in blocking_modules(package / "aio").items():
        (package / name).parent.mkdir(exist_ok=True)
        (package / name).write_text(text, encoding="utf-8")


def blocking_modules(aio: Path) -> dict[str, str]:
    """The text of each blocking module, by its path within the package."""
    names = sorted(file.relative_to(aio).as_posix() for file in aio.rglob("*.py"))
    names = [name for name in names if name not in WRITTEN_TWICE]
    with tempfile.TemporaryDirectory() as folder:
        rule = unasync.Rule(str(aio), folder, BLOCKING_NAMES)
        unasync.unasync_files([str(aio / name) for name in names], [rule])
        texts = {name: Path(folder, name).read_text(encoding="utf-8") for name in names}
    return {
        name: f"# Generated from aio/{name}. Edit that file, and run hatch_build.py.\n"
        + text.replace("`async with`", "`with`")
        for name, text in texts.items()
    }


def find_protos(root: Path) -> Path:
    """An sdist's copy, or else the repository's. Git on Windows would check a link out as text."""
    for folder in (root / "protos", root.parent.parent / "proto"):
        if (folder / "crtbench/v1").is_dir():
            return folder
    raise FileNotFoundError(
        f"there are no .proto files for {root}; build from a whole clone, or from an sdist"
    )


def proto_names(protos: PurePath, files: Iterable[PurePath]) -> list[str]:
    """As an import spells them. protoc refuses a backslash."""
    return sorted(file.relative_to(protos).as_posix() for file in files)


def compile_protos(protos: Path, out: Path) -> list[pb.FileDescriptorProto]:
    names = proto_names(protos, protos.glob("crtbench/**/*.proto"))
    with tempfile.TemporaryDirectory() as folder:
        descriptors = Path(folder, "descriptors")
        # Relative, because protoc gives `:`, `;` and `=` in a path meanings of its own.
        target = os.path.relpath(out, protos)
        outputs = [f"--python_out={target}", f"--pyi_out={target}", f"-o{descriptors}"]
        # Not `python -m protoc`, which on Windows returns before protoc has finished.
        protoc = [PROTOC_EXE, "-I."]
        subprocess.run([*protoc, *outputs, *names], cwd=protos, check=True)
        return list(pb.FileDescriptorSet.FromString(descriptors.read_bytes()).file)


def exports(files: list[pb.FileDescriptorProto]) -> str:
    """A package's messages, enums and enum values, under the package's own name."""
    lines = ["from crtbench._enums import print_by_name as _print_by_name\n\n"]
    for file in files:
        names = [message.name for message in file.message_type]
        for enum in file.enum_type:
            names += [enum.name, *(value.name for value in enum.value)]
        module = f"{Path(file.name).stem}_pb2"
        lines += [f"from .{module} import {name} as {name}\n" for name in names]
    return "".join(lines) + "\n_print_by_name(globals())\n"


def keywords(file: pb.FileDescriptorProto) -> str:
    """The TypedDict that checks the keywords of a chip's `set` and `initialize`."""
    choices = {f".{file.package}.{enum.name}": choice_names(enum) for enum in file.enum_type}
    (settings,) = (message for message in file.message_type if message.name == "Settings")
    text = "from typing import Literal, SupportsIndex, TypedDict\n\nfrom . import v1 as v1\n\n\n"
    text += "class Keywords(TypedDict, total=False):\n"
    for field in settings.field:
        if field.type == field.TYPE_ENUM:
            text += f"    {field.name}: Literal{choices[field.type_name]} | SupportsIndex\n"
        else:
            kind = "bool" if field.type == field.TYPE_BOOL else "SupportsIndex"
            text += f"    {field.name}: {kind}\n"
    return text


def choice_names(enum: pb.EnumDescriptorProto) -> list[str]:
    words = sum(letter.isupper() for letter in enum.name)
    return [value.name.split("_", words)[-1].lower() for value in enum.value]


if __name__ == "__main__":
    write_blocking_api(Path(__file__).resolve().parent / "src/crtbench")

"""Follows a page of the manual as a reader would, in an empty folder, on a simulated bench."""

import glob
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import pytest
from manual_pages import match_output

SECONDS = 120
# Where the pages expect a server and a database. The test's own take their places.
SERVER, DATABASE = "127.0.0.1:50051", "127.0.0.1:5432"
# If a page shows this line, the reader waits for it and then presses Enter.
CUE = "G2: there"
HOST = re.compile(
    r"(?:://(?:[^\s/@]+@)?|--server[ =]|CRTBENCH_SERVER=)(?!\w+://)([^\s/\"']+)"
    r"|((?:\b\d+(?:\.\d+){3}|\blocalhost|[\w.-]+\.(?:example|local|com|org|net))\b(?::\d+)?)"
)
BEYOND_THE_FOLDER = re.compile(
    r"\b(?:sudo|apt|cargo|pip|ssh|systemctl|spotread|i2c(?:detect|get|set))\b"
    r"|/dev/(?!null|zero)|\b(?:i2c|port)\s*="
)


class PageError(AssertionError):
    """A page does not work as it says."""


def binaries():
    return Path(os.environ["CRTBENCH_SERVER_BINARY"]).resolve().parent


def lacks(program, variable):
    assert variable not in os.environ, f"{program} is not installed"
    pytest.skip(f"{program} is not installed")


def wait_for(condition):
    deadline = time.monotonic() + SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise PageError(f"it has not finished after {SECONDS} s")
        time.sleep(0.01)


@contextmanager
def postgres():
    """Runs a temporary PostgreSQL on loopback, and gives a command line for its psql."""
    found = [shutil.which("initdb"), *glob.glob("/usr/lib/postgresql/*/bin/initdb")]
    if not any(found):
        lacks("PostgreSQL", "CRTBENCH_NEED_POSTGRES")
    programs = Path(next(filter(None, found))).resolve().parent
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    # PostgreSQL refuses to run as root.
    nobody = {"user": 65534, "group": 65534} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as folder:
        if nobody:
            shutil.chown(folder, **nobody)
        options = {"cwd": folder, "stdout": subprocess.DEVNULL, **nobody}
        settings = ["--no-sync", "--auth=trust", "--username=admin", "--no-locale", "-E", "UTF8"]
        subprocess.run([programs / "initdb", "-D", "data", *settings], check=True, **options)
        address = ["-h", "127.0.0.1", "-p", port]
        command = [programs / "postgres", "-D", "data", "-k", "", *address]
        with subprocess.Popen(command, **options) as server:
            try:
                is_ready = [programs / "pg_isready", "-q", "-U", "admin", *address]
                wait_for(lambda: server.poll() is not None or subprocess.call(is_ready) == 0)
                assert server.poll() is None, "PostgreSQL did not start"
                yield port, [programs / "psql", "-X", "-vON_ERROR_STOP=1", "-U", "admin", *address]
            finally:
                server.send_signal(signal.SIGQUIT)


class Reader:
    def __init__(self, folder):
        self.folder, self.scratch = folder / "page", folder
        self.folder.mkdir()
        inherited = os.environ.items()
        self.environment = {k: v for k, v in inherited if not k.startswith(("CRTBENCH_", "PG"))}
        self.environment["PATH"] = f"{binaries()}{os.pathsep}{os.environ['PATH']}"
        self.server, self.psql, self.database = None, None, "postgres"
        # From what the page says to what it is here.
        self.addresses, self.records = {}, {}
        self.files, self.variables = {}, {}

    def follow(self, page, exempt=()):
        with ExitStack() as cleanup:
            if page.has("sql"):
                port, self.psql = cleanup.enter_context(postgres())
                self.addresses[DATABASE] = f"127.0.0.1:{port}"
            cleanup.callback(self.stop_server)
            self.serve(["--sim", f"--database={self.scratch / 'first.db'}"])
            for block in page.blocks:
                with blame(f"{page.name}:{block.line}"):
                    if block.file_name:
                        self.save(block.file_name, block.text)
                    elif block.language == "python":
                        self.run_python(block, page.path)
                    elif block.language == "sql":
                        self.run_sql(block.text)
                for command in block.commands():
                    if command.text not in exempt:
                        with blame(f"{page.name}:{command.line}: {command.text}"):
                            self.type(command)
            with blame(page.name):
                self.check_left_tidy()

    def localize(self, text):
        for shown, real in self.addresses.items():
            text = text.replace(shown, real)
        seq = r"(--seq |--to |before:|after:)(\d+)"
        return re.sub(seq, lambda found: found[1] + self.records.get(found[2], found[2]), text)

    def save(self, name, text):
        self.files[name] = self.localize(text)
        (self.folder / name).write_text(self.files[name], encoding="utf-8")

    def check_harmless(self, text):
        """Catches an example that was meant for a real bench. It is no sandbox."""
        if "--sim-config" not in text:
            text += "".join(f"\n{file}" for name, file in self.files.items() if name in text)
        reached = [found[0] for found in BEYOND_THE_FOLDER.finditer(text)]
        # These only write a host's name into a certificate.
        if not text.startswith(("openssl req ", "crtbench-server pki ")):
            hosts = [found[1] or found[2] for found in HOST.finditer(text)]
            reached += [host for host in hosts if host not in self.addresses.values()]
        if reached:
            raise PageError(f"it was not run, since it names {reached}: change it, or exempt it")

    def type(self, command):
        text = self.localize(command.text)
        if text.startswith("sigrok-cli") and not shutil.which("sigrok-cli"):
            lacks("sigrok-cli", "CRTBENCH_NEED_JUDGES")
        if re.search(r"crtbench-server (?!pki|--help|--version)", text):
            status, output = self.type_server(text, command.shown)
        else:
            self.check_harmless(text)
            status, output = self.shell(text, any(CUE in line for line in command.shown))
        # 2 is a wrong command line, and 126 and up come from the shell. No page means those.
        has_failed_properly = 0 < status < 126 and status != 2
        if command.must_fail and not has_failed_properly:
            raise PageError(f"the page says that it fails, but it exits with {status}:\n{output}")
        if status and not command.must_fail:
            raise PageError(f"it exits with {status}:\n{output}")
        if any(command.shown):
            records = match_output(command.shown, output)
            if records is None:
                shown = "\n".join(command.shown)
                raise PageError(f"the page shows:\n{shown}\n\nbut it prints:\n{output}")
            self.records |= records

    def type_server(self, text, shown):
        text = re.sub(r" --listen[ =]\S+| *&$", "", text)
        program, *arguments = shlex.split(text)
        if program != "crtbench-server":
            raise PageError("it was not run, since the test cannot choose that server's port")
        if "--config" in text and not any(name in text for name in self.files):
            raise PageError("it was not run, since the page does not show that configuration")
        self.check_harmless(text)
        if "--check" in arguments:
            return self.shell(text.replace("--check", "--check --listen=127.0.0.1:0"))
        self.check_left_tidy()
        log = self.serve(arguments)
        # The rest of its greeting follows the address at once.
        for _ in range(200):
            if not shown or match_output(shown, log.read_text()) is not None:
                break
            time.sleep(0.01)
        return 0, log.read_text()

    def serve(self, arguments):
        self.stop_server()
        log = self.scratch / "server.log"
        command = [os.environ["CRTBENCH_SERVER_BINARY"], *arguments, "--listen=127.0.0.1:0"]
        self.server = self.spawn(command, log)

        def address():
            return re.search(r"listening on \w+://(\S+)\n", log.read_text())

        wait_for(lambda: address() or self.server.poll() is not None)
        if not address():
            raise PageError(f"the server did not start:\n{log.read_text()}")
        self.addresses[SERVER] = self.environment["CRTBENCH_SERVER"] = address()[1]
        return log

    def stop_server(self):
        if self.server:
            self.server.kill()
            self.server.wait()

    def spawn(self, command, log, stdin=subprocess.DEVNULL):
        with log.open("w") as file:
            options = {"cwd": self.folder, "env": self.environment, "start_new_session": True}
            return subprocess.Popen(command, stdin=stdin, stdout=file, stderr=file, **options)

    def shell(self, text, is_attended=False):
        """Later commands keep the variables that it sets, and the folder that it changes to."""
        log, saved = self.scratch / "command.log", self.scratch / "environment"
        script = f"trap 'env -0 > {shlex.quote(str(saved))}' EXIT\n{text}"
        stdin = subprocess.PIPE if is_attended else subprocess.DEVNULL
        with self.spawn(["bash", "-a", "-o", "pipefail", "-c", script], log, stdin) as shell:
            try:
                if is_attended:
                    wait_for(lambda: CUE in log.read_text() or shell.poll() is not None)
                    with suppress(BrokenPipeError):
                        os.write(shell.stdin.fileno(), b"\n")
                wait_for(lambda: shell.poll() is not None)
            except PageError as error:
                raise PageError(f"{error}:\n{log.read_text()}") from None
            finally:
                if shell.poll() is None:
                    os.killpg(shell.pid, signal.SIGKILL)
        self.environment = dict(each.split("=", 1) for each in saved.read_text().split("\0")[:-1])
        self.folder = Path(self.environment["PWD"])
        return shell.returncode, log.read_text()

    def run_python(self, block, path):
        code = self.localize(block.text)
        self.check_harmless(code)
        if re.search(r"^def test_", code, re.MULTILINE):
            self.save("test_example.py", code)
            status, output = self.shell(f"{shlex.quote(sys.executable)} -m pytest test_example.py")
            if status:
                raise PageError(output)
            return

        def give_up(*_):
            raise PageError(f"it has not finished after {SECONDS} s")

        with ExitStack() as undo:
            undo.enter_context(mock.patch.dict(os.environ, self.environment, clear=True))
            undo.callback(os.chdir, Path.cwd())
            os.chdir(self.folder)
            undo.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, give_up))
            undo.callback(signal.alarm, 0)
            signal.alarm(SECONDS)
            # The empty lines make a traceback give the page's own line numbers.
            exec(compile("\n" * (block.line - 1) + code, path, "exec"), self.variables)  # noqa: S102

    def run_sql(self, text):
        self.check_harmless(text)
        command = [*self.psql, "-d", self.database]
        options = {"capture_output": True, "text": True, "env": self.environment}
        result = subprocess.run(command, input=text, timeout=SECONDS, check=False, **options)
        if result.returncode:
            raise PageError(result.stderr)
        self.database = [self.database, *re.findall(r"\\connect (\w+)", text)][-1]

    def check_left_tidy(self):
        status, output = self.shell("crtbench --json status")
        if status:
            raise PageError(f"the bench cannot be asked how it was left:\n{output}")
        station, left = json.loads(output), []
        # The server's greeting says which were running before the page began, as an AN5163K is.
        greeting = (self.scratch / "server.log").read_text()
        as_found = {(name, "running") for name in re.findall(r"\n  (\S+) +running ", greeting)}
        for each in station["devices"] + station["eeproms"]:
            left += [f"{each['name']} with a {key}" for key in ("unit", "lease") if each[key]]
            name, state = each["name"], each.get("state")
            if state in ("running", "tripped") and (name, state) not in as_found:
                left.append(f"{name} {state}")
        if left:
            raise PageError(f"the page leaves {', and '.join(left)}")


@contextmanager
def blame(place):
    try:
        yield
    except PageError as error:
        raise PageError(f"{place}\n{error}") from None

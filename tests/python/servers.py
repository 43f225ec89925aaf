"""Servers that a test starts for itself."""

import os
import subprocess


class Server:
    """A simulated bench that can be killed, and started again on the same address and log."""

    def __init__(self, folder):
        self.folder, self.url, self.process = folder, "127.0.0.1:0", None
        self.bench = "--sim"

    def run(self, *arguments):
        command = [os.environ["CRTBENCH_SERVER_BINARY"], *arguments]
        return subprocess.Popen(command, cwd=self.folder, stdout=subprocess.PIPE, text=True)

    def start(self, *arguments):
        self.process = self.run(self.bench, "--listen", self.url.split("//")[-1], *arguments)
        self.url = self.process.stdout.readline().split("listening on ")[1].strip()
        return self.url

    def configure(self, text):
        """Unlike `--sim-config`, this leaves the instruments as the text has them."""
        (self.folder / "station.toml").write_text(text)
        self.bench = "--config=station.toml"

    def kill(self):
        self.process.kill()
        self.process.communicate()

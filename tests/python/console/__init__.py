"""The console, in headless Chromium, against the real server."""

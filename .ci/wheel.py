"""Builds the wheel into build/wheel with this Python's pip, and says how far it has come."""

import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

LOG = Path("build/wheel/log")
COMMAND = [
    *(sys.executable, "-m", "pip", "wheel", ".", "--verbose", "--no-deps"),
    *("--wheel-dir", str(LOG.parent), "--config-settings=setup-args=-Dwerror=true"),
]
# Ninja is not to keep to make's number of jobs, and tools used once need no bytecode.
ENVIRONMENT = {**os.environ, "MAKEFLAGS": "", "PIP_COMPILE": "0"}
START = time.monotonic()


def say(text):
    print(f"  {time.monotonic() - START:4.0f} s  {text}", flush=True)


def tick():
    while True:
        time.sleep(20)
        say("still working")


def report(line):
    if "Installing build dependencies: started" in line:
        say("fetching the build tools")
    elif "The Meson build system" in line:
        say("checking the compilers")
    elif "Found ninja" in line:
        say("compiling the evidence engine and the other kernels, side by side")
    elif step := re.search(
        r"(\[\d+/\d+\]) Compiling C\+\+ object \S+/meson-generated_([a-z]+)", line
    ):
        say(f"{step[1]} compiled: {step[2]}")
    elif "Created wheel" in line:
        say("linked and packed")


LOG.parent.mkdir(parents=True, exist_ok=True)
threading.Thread(target=tick, daemon=True).start()
pip = subprocess.Popen(COMMAND, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
with LOG.open("wb", buffering=0) as log:
    for line in pip.stdout:
        log.write(line)
        report(line.decode(errors="replace"))
if pip.wait():
    sys.exit(f"{LOG.read_text(errors='replace')}\nThe build failed; this is also in {LOG}.")

"""Real file systems with other rules. Each skips its test where it cannot be had."""

import os
import shutil
import subprocess
import time
from contextlib import ExitStack, contextmanager

import pytest

from programs import program


def _must(*command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        pytest.skip(f"{command[0]} does not work here: {done.stderr.strip()}")
    return done.stdout.strip()


@contextmanager
def _mounted(path, *arguments):
    if not path.exists():
        path.mkdir()
    _must("mount", *arguments, path)
    try:
        yield path
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)


def tmpfs(path, options):
    """A small disk of its own, such as `size=4m` or `nr_inodes=20`."""
    return _mounted(path, "-t", "tmpfs", "-o", options, "tmpfs")


def bound(path, source):
    """A bind mount, which has the device number of its source."""
    if not source.exists():
        source.mkdir()
    return _mounted(path, "--bind", source)


def overlay(path):
    """The root file system of a container."""
    layers = {name: path.with_suffix(f".{name}") for name in ("lowerdir", "upperdir", "workdir")}
    for layer in layers.values():
        layer.mkdir()
    options = ",".join(f"{name}={layer}" for name, layer in layers.items())
    return _mounted(path, "-t", "overlay", "-o", options, "overlay")


def remount(path, options):
    _must("mount", "-o", f"remount,{options}", path)


def fill(path):
    """Take all the room that is left, and return the file that holds it."""
    with open(ballast := path / "ballast", "wb", buffering=0) as file, pytest.raises(OSError):
        while True:
            file.write(bytes(1 << 16))
    return ballast


@contextmanager
def exfat(path):
    """It ignores case and modes, has coarse times, and refuses names such as `a:b`."""
    path.mkdir()
    with open(image := path.with_suffix(".img"), "wb") as file:
        file.truncate(64 << 20)
    _must("mkfs.exfat", image)
    with ExitStack() as stack:
        device = _must("losetup", "--find", "--show", image)
        stack.callback(subprocess.run, ["losetup", "--detach", device], check=True)
        _must("mount.exfat-fuse", device, path)
        stack.callback(subprocess.run, ["umount", "--lazy", path], check=True)
        yield path


@contextmanager
def rclone(path):
    """It only pretends to set modes, and writes a file once, from start to end."""
    path.mkdir()
    (behind := path.with_suffix(".behind")).mkdir()
    _must("fusermount3", "--version")
    command = [program("rclone"), "mount", "--config", os.devnull, behind, path]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True) as process:
        try:
            for _ in range(300):
                if os.path.ismount(path) or process.poll() is not None:
                    break
                time.sleep(0.05)
            if not os.path.ismount(path):
                pytest.skip("rclone cannot mount here")
            yield path
        finally:
            subprocess.run(["fusermount3", "-uz", path], capture_output=True)
            if process.poll() is None:
                os.killpg(process.pid, 9)

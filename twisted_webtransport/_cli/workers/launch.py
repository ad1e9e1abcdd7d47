"""
Where and as whom a worker's program runs, and the trial run that loads the application.
"""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

# A worker or a trial that has not loaded the application after this long is killed.
START_SECONDS = 60.0


def locate(rundir: str) -> dict[str, Any]:
    """
    Give the part of a worker's plan that says where its code is.

    A deployment often starts in a symbolic link, such as C{current}, and later points that at a
    new release. So "folder" is the link, and whatever lies inside it has a relative path.
    L{pinRelease} resolves the link.

    @param rundir: twistd's option, the folder to move to once the application has loaded.
    """
    folder = _folderAsNamed(rundir)
    return {
        "folder": folder,
        "rundir": rundir,
        "python": os.path.join(folder, _relativeIfInside(sys.executable)),
        "path": [_relativeIfInside(each) for each in sys.path],
    }


def pinRelease(plan: Mapping[str, Any]) -> dict[str, Any]:
    """Copy a plan, putting the folder that its link now points to in place of the link."""
    link = plan["folder"]
    release = os.path.realpath(link)

    def pinned(name: str) -> str:
        path = Path(name)
        return str(release / path.relative_to(link)) if path.is_relative_to(link) else name

    return {
        **plan,
        "folder": release,
        "rundir": pinned(plan["rundir"]),
        "python": pinned(plan["python"]),
        "path": [pinned(each) for each in plan["path"]],
    }


def _folderAsNamed(rundir: str) -> str:
    """Name the current folder as the operator did. C{os.getcwd} has resolved every link."""
    shells = os.environ.get("PWD", "")
    for name in (os.path.join(shells, rundir), shells, os.path.abspath(rundir)):
        name = os.path.normpath(name)
        with suppress(OSError):
            if os.path.isabs(name) and name != os.getcwd() and os.path.samefile(name, "."):
                return name
    return os.getcwd()


def _relativeIfInside(name: str) -> str:
    path, here = Path(os.path.abspath(name)), Path.cwd()
    return str(path.relative_to(here) if path.is_relative_to(here) else path)


def leaveDeletedFolder(plan: Mapping[str, Any]) -> None:
    """Move to the present release if ours is deleted, since C{spawnProcess} needs a folder."""
    try:
        os.getcwd()
    except FileNotFoundError:
        os.chdir(plan["folder"])


def commandFor(plan: Mapping[str, Any]) -> list[str]:
    return [plan["python"], "-m", str(__package__)]


def credentials(uid: int | None, gid: int | None) -> dict[str, Any]:
    """Give C{Popen}'s arguments for the user and groups that twistd's options will switch to."""
    # Windows has no such module, and imports this one.
    import pwd

    if uid is None:
        return {"group": gid}
    try:
        user = pwd.getpwuid(uid)
    except KeyError:
        raise ValueError(f"--uid {uid}: there is no such user") from None
    gid = user.pw_gid if gid is None else gid
    # twistd leaves the supplementary groups alone if the user does not change.
    others = None if uid == os.getuid() else os.getgrouplist(user.pw_name, gid)
    return {"user": uid, "group": gid, "extra_groups": others}


def runTrial(plan: Mapping[str, Any], uid: int | None, gid: int | None) -> None:
    """
    Load the application in a throwaway process, and then kill any processes that it started.

    @raise ValueError: With the reason, if the application does not load.
    """
    # A file, since a pipe would stay open for as long as any child of the application lived.
    with TemporaryFile() as errors:
        try:
            trial = subprocess.Popen(
                commandFor(plan),
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=errors,
                start_new_session=True,
                **credentials(uid, gid),
            )
            try:
                trial.communicate(json.dumps(plan).encode(), START_SECONDS)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(trial.pid, signal.SIGKILL)
                trial.wait()
        except OSError as error:
            raise ValueError(f"a worker cannot start: {error}") from None
        except subprocess.TimeoutExpired:
            raise ValueError(f"the application did not load in {START_SECONDS:g} s") from None
        if trial.returncode:
            errors.seek(0)
            lines = errors.read().decode(errors="replace").strip().splitlines()
            raise ValueError(lines[-1] if lines else f"a worker exits with {trial.returncode}")

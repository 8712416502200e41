"""An output folder appears whole or not at all, and nobody's files are overwritten."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from naomi.outputs import staging as staging_module
from naomi.outputs.folder import KeptElsewhere, OutputError, OutputFolder

PRELUDE = """
import os, resource, signal, sys
from pathlib import Path
from naomi.outputs.folder import KeptElsewhere, OutputError, OutputFolder
folder = OutputFolder(Path(sys.argv[1]), "fit", "fit.json")
"""


def write(path, text="first", command="fit", names=("a.csv", "inputs/b.csv")):
    folder = OutputFolder(path, command, "fit.json")
    folder.check()
    with folder.write({"note": text}) as staging:
        for name in names:
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(text)


def snapshot(path):
    return {str(entry.relative_to(path)): entry.is_file() and entry.read_bytes() for entry in path.rglob("*")}


def run_script(script, path, prefix=()):
    command = [*prefix, sys.executable, "-c", PRELUDE + script, str(path)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.fixture(params=["one step", "two steps"])
def either_way_of_replacing(request, monkeypatch):
    if request.param == "two steps":
        monkeypatch.setattr(staging_module, "_exchange", lambda first, second: False)


def test_a_new_folder_gets_its_parents_its_record_and_ordinary_permissions(tmp_path):
    out = tmp_path / "deep" / "out"
    write(out)
    record = json.loads((out / "fit.json").read_text())
    assert (record["format_version"], record["note"], list(record["files"])) == (1, "first", ["a.csv", "inputs/b.csv"])
    assert os.listdir(out.parent) == ["out"]
    assert out.stat().st_mode == out.parent.stat().st_mode


def test_earlier_outputs_are_replaced_whole(tmp_path, either_way_of_replacing):
    out = tmp_path / "out"
    out.mkdir(mode=0o750)
    write(out)
    write(out, "second", names=["c.csv"])
    assert sorted(snapshot(tmp_path)) == ["out", "out/c.csv", "out/fit.json"]
    assert out.stat().st_mode & 0o777 == 0o750


def test_a_failure_between_two_steps_puts_the_earlier_outputs_back(tmp_path, monkeypatch):
    write(tmp_path / "out")
    before, rename = snapshot(tmp_path), Path.rename

    def interrupted_rename(source, target):
        if source.name == "new":
            raise KeyboardInterrupt
        return rename(source, target)

    monkeypatch.setattr(staging_module, "_exchange", lambda first, second: False)
    monkeypatch.setattr(Path, "rename", interrupted_rename)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "out", "second")
    assert snapshot(tmp_path) == before


def test_a_link_to_a_folder_stays_a_link(tmp_path):
    write(tmp_path / "real")
    (tmp_path / "link").symlink_to("real")
    write(tmp_path / "link", "second")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real" / "a.csv").read_text() == "second"


def annotate_record(path):
    path.write_text(json.dumps({**json.loads(path.read_text()), "mine": 1}))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("notes.txt", Path.touch),
        (".hidden", Path.touch),
        ("inputs/mine.csv", Path.touch),
        ("plots", Path.mkdir),
        ("shortcut", lambda path: path.symlink_to("a.csv")),
        ("a.csv", lambda path: path.write_text("edited by hand")),
        ("fit.json", annotate_record),
        ("fit.json", lambda path: path.write_text("[1, 2]")),
        ("fit.json", lambda path: path.write_bytes(b"\xff\xfe")),
    ],
)
def test_a_folder_with_anything_else_is_refused(tmp_path, name, change):
    write(tmp_path / "out")
    change(tmp_path / "out" / name)
    before = snapshot(tmp_path)
    with pytest.raises(OutputError, match=name):
        write(tmp_path / "out", "second")
    assert snapshot(tmp_path) == before


def test_another_commands_folder_is_refused(tmp_path):
    write(tmp_path / "out", command="demo")
    with pytest.raises(OutputError, match="`naomi fit` did not write"):
        write(tmp_path / "out")


def test_a_file_saved_during_the_run_survives(tmp_path):
    out = tmp_path / "out"
    write(out)
    with pytest.raises(OutputError, match="notes.txt"), OutputFolder(out, "fit", "fit.json").write({}):
        (out / "notes.txt").write_text("mine")
    assert (out / "notes.txt").read_text() == "mine"
    assert (out / "a.csv").read_text() == "first"


@pytest.mark.parametrize("name", ["file", "file/out", "x" * 300, "loop"], ids=["file", "under a file", "long", "loop"])
def test_a_path_that_cannot_be_a_folder_is_refused_in_advance(tmp_path, name):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OutputError, match=name):
        OutputFolder(tmp_path / name, "fit", "fit.json").check()
    assert sorted(os.listdir(tmp_path)) == ["file", "loop"]


def test_the_current_folder_is_not_pulled_from_under_the_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(OutputError, match="--out results"):
        write(Path("."))


def test_unwritable_folders_are_refused_in_advance():
    script = """
if os.getuid() == 0:
    os.setuid(65534)
for name in "open/new", "open/locked", "open/locked/new":
    try:
        OutputFolder(folder.path / name, "fit", "fit.json").check()
        print("accepted")
    except OutputError:
        print("refused")
"""
    # Other users cannot enter pytest's own temporary folder.
    with tempfile.TemporaryDirectory() as base:
        for name, mode in (".", 0o755), ("open", 0o777), ("open/locked", 0o555):
            Path(base, name).mkdir(exist_ok=True)
            Path(base, name).chmod(mode)
        assert run_script(script, base).stdout.split() == ["accepted", "refused", "refused"]


def test_a_kill_leaves_the_earlier_outputs_and_the_next_run_clears_up(tmp_path):
    write(tmp_path / "out")
    before = snapshot(tmp_path / "out")
    script = """
with folder.write({}) as staging:
    (staging / "a.csv").write_text("half")
    os.kill(os.getpid(), signal.SIGKILL)
"""
    assert run_script(script, tmp_path / "out").returncode == -signal.SIGKILL
    assert snapshot(tmp_path / "out") == before
    assert len(os.listdir(tmp_path)) == 2
    write(tmp_path / "out", "second")
    assert os.listdir(tmp_path) == ["out"]


def test_clearing_up_spares_a_run_in_progress(tmp_path):
    with OutputFolder(tmp_path / "slow", "fit", "fit.json").write({}) as staging:
        (staging / "a.csv").write_text("slow")
        write(tmp_path / "quick")
    assert (tmp_path / "slow" / "a.csv").read_text() == "slow"


def test_a_full_disk_leaves_the_earlier_outputs(tmp_path):
    mount = f'mount -t tmpfs -o size=64k none "{tmp_path}" && exec "$@"'
    on_small_disk = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    if not shutil.which("unshare") or subprocess.run([*on_small_disk, "true"], capture_output=True).returncode:
        pytest.skip("this system does not let a process mount a small disk of its own")
    script = """
for size in 10, 100_000:
    try:
        with folder.write({}) as staging:
            (staging / "a.csv").write_text("x" * size)
    except OutputError as error:
        print(error)
print(os.listdir(folder.path.parent), (folder.path / "a.csv").stat().st_size)
"""
    message, state = run_script(script, tmp_path / "out", on_small_disk).stdout.splitlines()
    assert "No space left" in message
    assert state == "['out'] 10"


@pytest.mark.parametrize(
    "name", [".DS_Store", "inputs/Thumbs.db", "Desktop.ini", "._a.csv", ".~lock.a.csv#", "~$a.csv"]
)
def test_what_a_file_manager_leaves_does_not_block_a_rerun(tmp_path, name):
    write(tmp_path / "out")
    (tmp_path / "out" / name).write_text("clutter")
    write(tmp_path / "out", "second")
    assert (tmp_path / "out" / "a.csv").read_text() == "second"


@pytest.fixture
def hold_open(monkeypatch):
    """As on Windows, refuse to rename the folders with these names, as if a file in each were open."""
    rename, held = Path.rename, set()

    def refusing(source, target):
        if source.name in held:
            raise PermissionError(errno.EACCES, "Access is denied")
        return rename(source, target)

    monkeypatch.setattr(staging_module, "_exchange", lambda first, second: False)
    monkeypatch.setattr(staging_module, "_PAUSES", [0])
    monkeypatch.setattr(Path, "rename", refusing)
    return held.add


@pytest.mark.parametrize("held", ["out", "new"])
def test_results_that_cannot_take_their_place_are_kept_beside_it(tmp_path, hold_open, held):
    write(tmp_path / "out")
    (tmp_path / "out-2").write_text("mine")
    hold_open(held)
    with pytest.raises(KeptElsewhere, match=r"results are in .*out-3, .* such as Excel"):
        write(tmp_path / "out", "second")
    assert sorted(os.listdir(tmp_path)) == ["out", "out-2", "out-3"]
    assert [(tmp_path / name / "inputs" / "b.csv").read_text() for name in ("out", "out-3")] == ["first", "second"]
    OutputFolder(tmp_path / "out-3", "fit", "fit.json").check()


def refuse(number):
    def call(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return call


def test_results_that_can_go_nowhere_else_stay_where_they_were_written(tmp_path, hold_open, monkeypatch):
    hold_open("new")
    monkeypatch.setattr(shutil, "copytree", refuse(errno.ENOSPC))
    for name in "out", "another":
        with pytest.raises(KeptElsewhere) as caught:
            write(tmp_path / name, name)
        assert (caught.value.path / "a.csv").read_text() == name
    assert len(list(tmp_path.glob("*/new/fit.json"))) == len(os.listdir(tmp_path)) == 2


def test_a_shared_drive_that_refuses_to_sync_lock_or_set_permissions(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", refuse(errno.EINVAL))
    monkeypatch.setattr(shutil, "copymode", refuse(errno.EPERM))
    monkeypatch.setattr(staging_module.fcntl, "flock", refuse(errno.ENOLCK))
    old, recent = (tmp_path / f".naomi-partial-{digit * 12}" for digit in "01")
    for holder in old, recent:
        (holder / "new").mkdir(parents=True)
    os.utime(old, (0, 0))
    write(tmp_path / "out")
    write(tmp_path / "out", "second")
    assert sorted(os.listdir(tmp_path)) == [recent.name, "out"]
    monkeypatch.setattr(os, "fsync", refuse(errno.ENOSPC))
    with pytest.raises(OutputError, match="No space left"):
        write(tmp_path / "out", "third")
    assert (tmp_path / "out" / "a.csv").read_text() == "second"


def test_on_windows_a_partial_folder_is_cleared_unless_its_run_holds_it(tmp_path, monkeypatch):
    dead, live = (tmp_path / f".naomi-partial-{digit * 12}" for digit in "01")
    for holder in dead, live:
        (holder / "new").mkdir(parents=True)
        (holder / "in-use").touch()
    unlink = Path.unlink
    monkeypatch.setattr(staging_module, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(
        Path,
        "unlink",
        lambda path, **options: (refuse(errno.EACCES) if path.parent == live else unlink)(path, **options),
    )
    write(tmp_path / "out")
    assert sorted(os.listdir(tmp_path)) == [live.name, "out"]

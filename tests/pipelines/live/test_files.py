"""Following real files: growth, rotation, truncation and resumption."""

import gzip
import json
import math
import os
import shutil
import time
import zlib
from pathlib import Path

import psutil
import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.sources.live.files import tailer as files
from support.live import append, lines, record


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(files, "FLUSH_AFTER", 0.05)
    monkeypatch.setattr(files, "_SCAN_EVERY", 0)
    monkeypatch.setattr(files, "_SCAN_SHARE", math.inf)


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "app.log"
    path.write_text(lines(1, 2))
    return path


@pytest.fixture(params=["file", "folder"])
def follow(request, watch, log):
    """A reader of the log, named itself or by its folder, that has read what is there."""
    watched = watch(log if request.param == "file" else log.parent, size=1000)
    watched.until_read(2)
    return watched


def expect(watched, *times):
    watched.until_read(len(times))
    watched.linger(0.1)
    assert sorted(watched.times) == list(times)
    assert watched.tally.read == len(times)


def test_a_half_written_line_waits_for_its_end(follow, log, capsys):
    append(log, lines(3) + record(4)[:12])
    expect(follow, 1, 2, 3)
    follow.until(lambda: "no line break yet" in capsys.readouterr().err)
    append(log, record(4)[12:] + "\n")
    expect(follow, 1, 2, 3, 4)


def test_a_whole_last_record_needs_no_line_break(follow, log):
    append(log, record(3))
    expect(follow, 1, 2, 3)
    append(log, "\n" + lines(4))
    expect(follow, 1, 2, 3, 4)


def test_a_last_csv_row_without_a_line_break_may_go_on(watch, tmp_path):
    append(path := tmp_path / "a.csv", "value,time\n5,1\n5,2")
    expect(watched := watch(path, size=1000), 1)
    append(path, "0\n")
    expect(watched, 1, 20)


def test_the_last_item_of_a_quiet_file_is_not_held_for_ever(watch, tmp_path):
    append(path := tmp_path / "a.csv", "id,time,value,prob\n1,1,7,.5\n2,2,7,.5\n2,2,8,.5\n")
    watched = watch(path, item="id")
    watched.until_read(3)
    assert watched.times == [1, 2]


def test_new_files_are_taken_up_in_any_format(watch, tmp_path):
    watched = watch(tmp_path, size=1000)
    append(tmp_path / "a.jsonl", lines(1))
    (tmp_path / "deeper").mkdir()
    append(tmp_path / "deeper" / "b.csv", "time,value\n2,1\n")
    (tmp_path / "c.jsonl.gz").write_bytes(gzip.compress(lines(3).encode()))
    append(tmp_path / ".hidden", lines(9))
    expect(watched, 1, 2, 3)


def test_files_with_equal_content_both_count(watch, log):
    watched = watch(log.parent / "*.log", size=1000)
    watched.until_read(2)
    shutil.copy(log, log.with_name("app2.log"))
    expect(watched, 1, 1, 2, 2)


@pytest.mark.parametrize("resume", [False, True])
def test_rotation_by_renaming(follow, log, resume):
    with log.open("a") as writer:
        writer.write(lines(3))
        writer.flush()
        log.rename(log.with_name("app.log.1"))
        log.write_text(lines(5))
        if resume:
            follow.reopen()
        follow.until_read(4)
        writer.write(lines(4))  # A writer takes a moment to move to the new file.
    expect(follow, 1, 2, 3, 4, 5)


@pytest.mark.parametrize("seen_between", [False, True])
def test_rotation_by_copying_and_truncating(follow, log, seen_between):
    append(log, record(3, remark="x" * 2000) + "\n")
    shutil.copy(log, log.with_name("app.log.1"))
    if seen_between:
        append(log, lines(3.5))  # Read here, though the copy lacks it.
        expect(follow, 1, 2, 3, 3.5)
    log.write_text(lines(4, 5, 6, 7, 8))
    expect(follow, 1, 2, 3, *[3.5] * seen_between, 4, 5, 6, 7, 8)


def test_a_rotated_file_that_is_compressed_does_not_count_again(follow, log):
    rotated = log.rename(log.with_name("app.log.1"))
    log.write_text(lines(3))
    follow.until_read(3)
    log.with_name("app.log.2.gz").write_bytes(gzip.compress(rotated.read_bytes()))
    rotated.unlink()
    follow.linger(0.1)
    follow.reopen()
    expect(follow, 1, 2, 3)


@pytest.mark.parametrize("times", [(7,), (7, 8), (7, 8, 9)], ids=["shorter", "as long", "longer"])
def test_a_file_that_is_overwritten_is_read_from_its_start(follow, log, times):
    log.write_text(lines(*times))
    expect(follow, 1, 2, *times)


def test_a_file_replaced_by_a_longer_version_goes_on(follow, log):
    append(draft := log.with_name(".draft"), lines(1, 2, 3))
    draft.rename(log)
    expect(follow, 1, 2, 3)


def test_a_deleted_file_is_read_to_its_end(follow, log):
    append(log, lines(3))
    log.unlink()
    expect(follow, 1, 2, 3)
    log.write_text(lines(4))
    expect(follow, 1, 2, 3, 4)


def test_bytes_lost_before_they_were_read_are_reported(watch, log, capsys):
    watched = watch(log)
    log.write_text(lines(5))
    expect(watched, 5)
    assert f"overwritten with {len(lines(1, 2))} bytes unread" in capsys.readouterr().err


def test_latest_keeps_the_header_and_the_line_numbers(watch, tmp_path):
    append(path := tmp_path / "a.csv", "time,value,prob\n1,1,1\n2,1,1\n3,")
    watched = watch(tmp_path, start="latest", size=1000)
    append(path, "1,1\n4,1,7\n")
    append(tmp_path / "b.jsonl", lines(5))
    watched.until_read(3)
    assert sorted(watched.times) == [3, 5]
    assert [reject.place for reject in watched.rejects] == [f"{path}:5"]


def test_hundreds_of_files_replay_in_order_on_few_descriptors(watch, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_SCAN_EVERY", 0.5)
    for number in range(200):
        append(tmp_path / f"{number * 7 % 200}.jsonl", lines(number * 500, number * 500 + 499))
    watched = watch(tmp_path, idle=0)
    process = psutil.Process()
    while watched.tally.read < 400:
        watched.poll()
        assert max(watched.times, default=0) <= watched.watermark + 2000
        if watched.tally.read % 50 < 6:
            assert sum(f.path.startswith(str(tmp_path)) for f in process.open_files()) <= 64
    assert watched.tally.used == 400


def test_sparse_history_is_read_a_few_windows_at_a_time(watch, tmp_path):
    append(path := tmp_path / "a.jsonl", lines(*range(0, 600_000, 10)))
    watched, sizes = watch(path), []
    while (before := watched.tally.read) < 60_000:
        watched.poll()
        sizes.append(watched.tally.read - before)
    assert sizes[0] < 10_000
    assert max(sizes[1:]) < 1200


def test_a_senseless_file_among_good_ones_is_one_reject(watch, log):
    watched = watch(log.parent, size=1000)
    watched.until_read(2)
    append(log.with_name("notes.csv"), "name,colour\n" + "a,red\n" * 100)
    watched.until_read(3)
    append(log, lines(3))
    watched.until_read(4)
    assert watched.times == [1, 2, 3]
    assert [Path(reject.place).name for reject in watched.rejects] == ["notes.csv"]


@pytest.mark.parametrize("rows", [1, 100])
def test_a_senseless_file_is_not_rejected_again_after_a_restart(watch, log, rows):
    watched = watch(log.parent, size=1000)
    watched.until_read(2)
    append(log.with_name("notes.csv"), "name,colour\n" + "a,red\n" * rows)
    watched.until_read(3)
    watched.reopen()
    watched.linger()
    assert watched.tally.read == 3


def test_a_reject_keeps_its_place_through_a_rotation_and_a_restart(follow, log):
    rotated = log.rename(log.with_name("app.log.1"))
    follow.poll()
    follow.reopen()
    append(rotated, "junk\n")
    follow.until_read(3)
    assert follow.rejects[0].place == f"{log}:3"


def test_a_senseless_file_alone_means_wrong_flags(watch, tmp_path):
    append(path := tmp_path / "a.csv", "name,colour\na,red\n")
    with pytest.raises(UsageError, match="colour"):
        watch(path).until_read(1)


def archive(path, name):
    path.with_name(name).write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


@pytest.mark.parametrize("by_folder", [True, False])
def test_what_was_added_to_a_log_before_it_was_archived_is_read_on_resuming(watch, log, by_folder):
    log.write_text(lines(*range(50)))
    watched = watch(followed := log.parent if by_folder else log, size=1000)
    watched.until_read(50)
    position = watched.reader.position()
    watched.reader.close()
    append(log, lines(*range(50, 100)))
    archive(log, "app.log.1.gz")
    log.write_text(lines(*range(100, 121)))
    expect(watch(followed, size=1000, position=position), *range(50, 121))


def test_a_rotation_that_was_missed_outside_the_listing_is_reported(watch, log, capsys):
    watched = watch(log, size=1000)
    watched.until_read(2)
    position = watched.reader.position()
    watched.reader.close()
    archive(log, "app.log.2.gz")
    log.with_name("app.log.1").write_text(lines(3))
    os.utime(log.with_name("app.log.1"), (time.time() + 1,) * 2)
    log.write_text(lines(4))
    expect(watch(log, size=1000, position=position), 4)
    assert "app.log.1 was written and rotated while" in (said := capsys.readouterr().err)
    assert said.count("warning") == 1


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize("deleted", [False, True])
def test_files_that_share_only_a_wide_header_are_all_read(watch, tmp_path, suffix, deleted):
    """They are also of one length, and their rows end alike."""
    header = "time,value," + ",".join(f"class_{number}" for number in range(700))
    watched = watch(tmp_path, size=1000)
    for number, name in enumerate(["scores.csv", "scores-1.csv", "scores.csv.2", "other.csv"], 1):
        data = f"{header}\n{number},1{',0' * 700}\n".encode()
        packed = suffix and number > 1
        path = tmp_path / (name + suffix if packed else name)
        path.write_bytes(gzip.compress(data) if packed else data)
        watched.until_read(number)
        if deleted:
            path.unlink()
    expect(watched, 1, 2, 3, 4)


def test_archives_with_equal_content_both_count(watch, tmp_path):
    watched = watch(tmp_path, size=1000)
    for number in (1, 2):
        (tmp_path / f"frame-{number}.jsonl.gz").write_bytes(gzip.compress(lines(7).encode()))
        watched.until_read(number)


def test_a_copy_is_read_from_where_its_original_ends(watch, tmp_path):
    append(path := tmp_path / "a.csv", "id,time,value,prob\n1,1,7,.5\n2,2,7,.5\n")
    watched = watch(tmp_path, size=1000, item="id")
    watched.until_read(2)
    path.with_name("a.csv.1").write_text(path.read_text() + "3,3,7,.5\n")
    expect(watched, 1, 2, 3)


def test_the_hole_that_copytruncate_leaves_is_skipped(follow, log):
    for number, hole in ((3, 100_000), (4, 200_000)):
        shutil.copy(log, log.with_name(f"app.log.{number}"))
        log.write_bytes(bytes(hole) + lines(number).encode())
        follow.until_read(number)
    expect(follow, 1, 2, 3, 4)


def test_an_archive_that_is_cut_short_or_damaged_is_reported(watch, log, capsys):
    watched = watch(log.parent, size=1000)
    watched.until_read(2)
    log.with_name("short.jsonl.gz").write_bytes(gzip.compress(lines(3).encode())[:-4])
    log.with_name("bad.jsonl.gz").write_bytes(b"\x1f\x8b" + b"junk" * 9)
    watched.until_read(4)
    assert "bad.jsonl.gz is a damaged gzip file" in watched.rejects[0].reason
    watched.until(lambda: "short.jsonl.gz is cut short" in capsys.readouterr().err)


@pytest.mark.parametrize("archived", [False, True])
def test_the_comparisons_for_a_file_do_not_grow_with_the_folder(
    watch, tmp_path, monkeypatch, archived
):
    checksums, crc32 = [], zlib.crc32
    monkeypatch.setattr(zlib, "crc32", lambda *args: checksums.append(1) or crc32(*args))
    paths = [tmp_path / f"frame-{number}.jsonl" for number in range(100)]
    for number, path in enumerate(paths):
        path.write_text(lines(number, number))
    watched = watch(tmp_path, size=1000)
    watched.poll()
    assert watched.tally.read == 200
    for path in paths * archived:
        archive(path, f"{path.name}.gz")
    watched.reopen()
    watched.poll()
    assert watched.tally.read == 200
    assert len(checksums) < 20 * len(paths)


def test_a_stored_position_among_archives_resumes(watch, tmp_path, monkeypatch):
    """Version 2 knew `read.jsonl.gz` by its stored bytes, and `app.log.1.gz` only as a copy."""
    shutil.copytree(Path(__file__).parent / "stored/archives-v2", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    with Path("logs/read.jsonl.gz").open("ab") as file:
        file.write(gzip.compress(lines(8).encode()))
    append(Path("logs/app.log"), lines(9))
    watched = watch("logs", size=1000, position=Path("position.json").read_bytes())
    expect(watched, 8, 9)
    watched.reopen()
    expect(watched, 8, 9)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_position_resumes(watch, tmp_path, monkeypatch, version):
    """It was taken in the middle of the fourth line. The file's inode has changed since."""
    monkeypatch.chdir(tmp_path)
    append(Path("a.csv"), "time;value\n1;1,5\n25;2,5\n26;3,5\n4;1\n")
    position = (Path(__file__).parent / "stored" / f"files-v{version}.json").read_bytes()
    assert json.loads(position)["version"] == version
    watched = watch("a.csv", position=position)
    watched.until_read(2)
    assert watched.times == [26]
    assert [(reject.place, reject.late) for reject in watched.rejects] == [("a.csv:5", True)]

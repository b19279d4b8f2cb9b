import pytest

from bacc._cli.server_flags import limit_flags
from bacc_common.service import resources
from bacc_common.service.limits import GIB, Limits
from bacc_common.service.resources import available_cpus, memory_limit

MIB = 2**20
V1, NO_V1_LIMIT = "memory.limit_in_bytes", 9223372036854771712


@pytest.mark.parametrize(
    "files",
    [
        {"cpu.max": "50000 100000\n"},
        {"cpu/cpu.cfs_quota_us": "100000\n", "cpu/cpu.cfs_period_us": "100000\n"},
    ],
)
def test_a_quota_limits_the_threads(tmp_path, files):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert available_cpus(tmp_path) == 1


def test_no_quota_leaves_all_cores(tmp_path):
    unlimited = available_cpus(tmp_path)
    (tmp_path / "cpu.max").write_text("max 100000\n")
    assert available_cpus(tmp_path) == unlimited


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"memory.max": 500}, 500),
        ("0::/", {"memory.max": "max"}, None),
        ("0::/a/b", {"a/b/memory.max": 300, "a/memory.max": 400, "c/memory.max": 1}, 300),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 400}, 400),
        ("4:memory:/docker/id\n0::/", {f"memory/{V1}": 500}, 500),
        ("4:memory:/", {f"memory/{V1}": NO_V1_LIMIT}, None),
        ("5:cpu:/c\n4:memory,pids:/a/b", {f"memory/a/{V1}": 400, f"memory/c/{V1}": 1}, 400),
        ("4:memory:/a", {"memory/memory.stat": "rss 1\nhierarchical_memory_limit 200"}, 200),
        (None, {"memory.max": 500}, 500),
        (None, {}, None),
    ],
)
def test_the_memory_limit_is_the_lowest_of_the_groups_above(tmp_path, membership, files, expected):
    for name, text in (files | ({"own": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_limit(tmp_path, tmp_path / "own") == expected


@pytest.mark.parametrize(
    ("machine", "container", "expected"),
    [
        (8 * GIB, None, 6 * GIB),
        (8 * GIB, 100 * GIB, 6 * GIB),
        (512 * GIB, None, 32 * GIB),
        (8 * GIB, 4 * GIB, 3 * GIB),
        (8 * GIB, 512 * MIB, 256 * MIB),
        (8 * GIB, 256 * MIB, 32 * MIB),
    ],
)
def test_the_default_buffer_fits_the_container_and_the_machine(
    monkeypatch, machine, container, expected
):
    monkeypatch.setattr(resources, "memory_limit", lambda: container)
    monkeypatch.setattr("os.sysconf", {"SC_PHYS_PAGES": machine // 4096, "SC_PAGE_SIZE": 4096}.get)
    assert Limits().max_buffered_bytes == limit_flags().max_buffered_bytes == expected
    assert limit_flags(max_buffered_bytes="64GiB").max_buffered_bytes == 64 * GIB

"""The kernels' cache under upgrades, full disks and damage. Each ``Cached`` stands for a new process."""

import errno
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

import diffopf
from diffopf.backends.native.compiled import CompileError, cache

FACTOR = 2


def scaled(value, shift):
    return FACTOR * value if shift is None else FACTOR * value + shift


def run(shift=None):
    """The answer, and whether its code came from the cache."""
    compiled = cache.Cached(scaled, {}).compiled_for(21, shift)
    return compiled(21, shift), bool(compiled.stats.cache_hits)


def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture(autouse=True)
def filled_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert run() == (42, False)


@pytest.fixture
def upgraded(monkeypatch):
    """A change that Numba does not notice, like one in the file of a called function."""
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 3)
    monkeypatch.setattr(cache, "SOURCES", b"the next release")


def test_variants_are_cached_side_by_side():
    assert [run(1), run(), run(1)] == [(43, False), (42, True), (43, True)]


def test_an_upgrade_compiles_again(upgraded):
    assert [run(), run()] == [(63, False), (63, True)]


@pytest.mark.parametrize("step", ["_save_data", "_save_index", "load"])
def test_a_full_disk_after_an_upgrade_leaves_no_old_code_in_use(step, upgraded, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, step, full)
        with pytest.warns(diffopf.DiffopfWarning, match="No space left on device.*NUMBA_CACHE_DIR"):
            assert run() == (63, False)
    assert [run(), run()] == [(63, False), (63, True)]


DAMAGE = {
    "empty": lambda _: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "one bit": lambda data: bytes(byte ^ (at == len(data) // 4) for at, byte in enumerate(data)),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc", "seal"])
def test_a_damaged_file_compiles_again(suffix, damage, tmp_path):
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [run(), run()] == [(42, False), (42, True)]


def test_code_that_does_not_compile_is_not_blamed_on_the_cache():
    with pytest.raises(CompileError) as caught:
        run("text")
    assert isinstance(caught.value.__cause__, numba.TypingError)

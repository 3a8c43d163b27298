"""The kernel cache never breaks a run, and never serves code of another version."""

import errno
import importlib
import pkgutil
import sys
from types import ModuleType

import numba
import numpy as np
import pytest
from numba.core import caching

import torch_dfot
from tests.runtime.test_process import run
from torch_dfot.runtime import compiler
from torch_dfot.runtime.kernel_identity import digest_of, globals_of
from torch_dfot.runtime.kernels import kernel

HELPERS = """
from typing import NamedTuple
from torch_dfot.runtime.kernels import kernel

FACTOR = 2.0

class Pair(NamedTuple):
    first: float
    second: float

@kernel
def shifted(value: float) -> float:
    return value + 1.0
"""
KERNELS = """
from helpers import FACTOR, Pair, shifted
from torch_dfot.runtime.kernels import kernel

@kernel
def scaled(pair: Pair) -> float:
    if pair.first < 0:
        raise ValueError("negative")
    return FACTOR * shifted(pair.first)
"""


class Install:
    """Two files of kernels. Each `run` imports them anew, and so starts from the disk as a new process would."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "helpers.py").write_text(HELPERS)
        (folder / "some_kernels.py").write_text(KERNELS)

    def run(self, first=3.0):
        try:
            module = importlib.import_module("some_kernels")
            result = module.scaled(module.Pair(first=first, second=7.0))
            self.came_from_cache = bool(module.scaled._dispatcher.stats.cache_hits)
            return result
        finally:
            del sys.modules["some_kernels"], sys.modules["helpers"]


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return Install(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("FACTOR = 2.0", "FACTOR = 5.0", 20),
        ("value + 1.0", "value + 2.0", 10),
        ("first: float\n    second: float", "second: float\n    first: float", 8),
    ],
    ids=["constant", "callee", "fields"],
)
def test_a_change_in_another_file_is_compiled_in(install, old, new, expected):
    assert (install.run(), install.run(), install.came_from_cache) == (8, 8, True)
    (install.folder / "helpers.py").write_text(HELPERS.replace(old, new))
    assert (install.run(), install.came_from_cache) == (expected, False)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda content: content[: len(content) // 2], lambda content: bytes(len(content))]
)
def test_a_damaged_file_is_written_anew(install, suffix, damage):
    install.run()
    (file,) = install.folder.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert (install.run(), install.came_from_cache) == (8, False)
    assert (install.run(), install.came_from_cache) == (8, True)


def test_on_a_full_disk_it_compiles_and_says_so(install, monkeypatch, caplog):
    def refuse(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert (install.run(), install.run(), install.came_from_cache) == (8, 8, False)
    assert caplog.text.count("cannot cache its kernels, so every run will compile them: No space left") == 1


def test_a_kernels_own_error_is_passed_on_and_keeps_the_cache(install):
    with pytest.raises(ValueError, match="negative"):
        install.run(first=-1.0)
    assert (install.run(), install.came_from_cache) == (8, True)


@pytest.mark.parametrize("option", ["no_cfunc_wrapper", "no_cpython_wrapper"])
def test_an_undocumented_option_may_vanish(install, monkeypatch, option):
    njit = numba.njit

    def forgetful(function, **options):
        return njit(function, **{f"unknown{name}" if name == option else name: on for name, on in options.items()})

    monkeypatch.setattr(compiler.numba, "njit", forgetful)
    assert (install.run(), install.run(), install.came_from_cache) == (8, 8, True)


def all_kernels():
    names = [f"torch_dfot.{part}" for part in ("gradients", "oracles", "runtime", "solvers", "stats", "summaries")]
    for package in map(importlib.import_module, names):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(found.name)
    modules = [module for name, module in sorted(sys.modules.items()) if name.startswith(torch_dfot.__name__)]
    return {
        f"{value.function.__module__}.{name}": value
        for module in modules
        for name, value in vars(module).items()
        if isinstance(value, kernel) and value.function.__module__.startswith(tuple(names))
    }


def test_a_kernel_uses_nothing_that_its_digest_cannot_see():
    used = [value for own in all_kernels().values() for value in globals_of(own.function).values()]
    assert {value.__name__ for value in used if isinstance(value, ModuleType)} - {"math"} == {"numpy"}
    assert all(isinstance(value, ModuleType | kernel | type | int | float | np.number | tuple) for value in used)


def test_digests_are_the_same_in_every_process():
    program = """
        from tests.runtime.test_kernel_cache import all_kernels, digest_of
        print(sorted((name, digest_of(own, {})) for name, own in all_kernels().items()))
    """
    here = sorted((name, digest_of(own, {})) for name, own in all_kernels().items())
    assert len(here) > 30
    assert run(program, PYTHONHASHSEED="1") == [str(here)]


def test_the_packages_own_constants_count(monkeypatch):
    from torch_dfot.gradients import pairing

    before = digest_of(pairing._take_nearest, {})
    monkeypatch.setattr(pairing, "ROUNDING_MASS", 0.5)
    assert digest_of(pairing._take_nearest, {}) != before

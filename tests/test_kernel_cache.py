"""The disk cache, on a small package of kernels that each test edits."""

import importlib
import shutil
import sys

import numba
import numpy as np
import pytest
from numba.core import config

from sparseglmm import _kernel_cache

SOURCES = {
    "__init__": "",
    "constants": "import numpy as np\nSHIFT = 1.0\nTABLE = np.array([0.0])\n",
    "deep": "from sparseglmm._jit import inline\n@inline\ndef scale(x):\n    return 2.0 * x\n",
    "helper": (
        "from sparseglmm._jit import inline\nfrom toy import deep\n"
        "@inline\ndef scaled(x):\n    return deep.scale(x)\n"
    ),
    "unrelated": "VALUE = 1\n",
    "main": (
        "from sparseglmm._jit import kernel\nfrom toy import unrelated\n"
        "from toy.constants import SHIFT, TABLE\nfrom toy.helper import scaled\n"
        "@kernel\ndef f(x):\n    return scaled(x) + SHIFT + TABLE[0] + 0.0\n"
    ),
}


class Toy:
    def __init__(self, root):
        self.root, self.cache = root / "toy", root / "beside"
        self.root.mkdir()
        for name, source in SOURCES.items():
            (self.root / f"{name}.py").write_text(source)

    def edit(self, name, old, new):
        assert old in SOURCES[name]
        (self.root / f"{name}.py").write_text(SOURCES[name].replace(old, new))

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def load(self):
        self.forget()
        importlib.invalidate_caches()
        return importlib.import_module("toy.main").f

    def run(self):
        """The value at 10 after a fresh import, and whether it came from the disk."""
        f = self.load()
        return f(10.0), bool(f.stats.cache_hits)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    toy = Toy(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    config.reload_config()
    monkeypatch.setattr(_kernel_cache, "BESIDE_PACKAGE", toy.cache)
    monkeypatch.setattr(_kernel_cache, "user_cache_dir", lambda *_, **__: tmp_path / "user")
    yield toy
    toy.forget()
    monkeypatch.undo()
    config.reload_config()


@pytest.mark.parametrize(
    ("name", "old", "new", "value"),
    [
        ("main", "+ 0.0", "+ 5.0", 26),
        ("helper", "scale(x)\n", "scale(-x)\n", -19),
        ("deep", "2.0", "3.0", 31),
        ("constants", "1.0", "2.0", 22),
        ("constants", "[0.0]", "[7.0]", 28),
    ],
)
def test_an_edit_to_an_ingredient_recompiles(toy, name, old, new, value):
    assert toy.run() == (21, False)
    toy.edit(name, old, new)
    assert toy.run() == (value, False)
    assert toy.run() == (value, True)
    assert len(list(toy.cache.iterdir())) == 1


def test_other_edits_and_new_file_times_do_not(toy):
    toy.run()
    toy.edit("unrelated", "1", "2")
    toy.edit("main", "kernel", "kernel")
    assert toy.run() == (21, True)


def test_an_upgrade_under_a_running_process_does_not_poison_the_cache(toy):
    running = toy.load()
    toy.edit("deep", "2.0", "3.0")
    assert running(10.0) == 21
    assert toy.run() == (31, False)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:999], lambda b: b[:-9] + bytes(9)])
def test_a_damaged_file_is_replaced(toy, damage):
    toy.run()
    (path,) = toy.cache.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert toy.run() == (21, False)
    assert toy.run() == (21, True)


def test_a_full_disk_leaves_nothing_behind(toy, monkeypatch):
    def write_half(path, content):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(_kernel_cache.Path, "write_bytes", write_half)
    assert toy.run() == (21, False)
    assert list(toy.cache.iterdir()) == []


def test_the_users_folder_serves_when_the_package_is_not_writable(toy):
    toy.cache.touch()
    assert [toy.run(), toy.run()] == [(21, False), (21, True)]


def test_versions_share_a_common_folder(toy, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "common"))
    config.reload_config()
    toy.run()
    toy.edit("deep", "2.0", "3.0")
    assert toy.run() == (31, False)
    toy.edit("deep", "2.0", "2.0")
    shutil.move(toy.root, tmp_path / "elsewhere" / "toy")
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")
    assert toy.run() == (21, True)


def test_intrinsics_count_as_helpers():
    from sparseglmm.linalg.krylov import lanes, operator

    kernels = [value for value in vars(operator).values() if hasattr(value, "py_func")]
    digest = _kernel_cache._file_digest(lanes.__name__)
    assert any(digest in "".join(_kernel_cache.ingredients(kernel)) for kernel in kernels)


def test_other_numba_code_is_left_alone():
    scope = {}
    exec("def f(x): return x + 1", scope)  # such a function has no module
    assert numba.njit(scope["f"])(np.int64(1)) == 2

import dataclasses
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpmbc_jax as cp
from cpmbc_jax._runtime import cache, compilation
from cpmbc_jax._runtime.fingerprint import fingerprint

ONES = np.ones(3, np.float32)
NO_FOLDER = {"jax_compilation_cache_dir": None}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CPMBC_CACHE_DIR", str(tmp_path))
    return tmp_path / "cpmbc_jax"


def is_built(key="double"):
    builds = []

    def build():
        builds.append(key)
        return jax.jit(lambda x: 2 * jnp.asarray(x)).lower(ONES).compile()

    np.testing.assert_array_equal(cache.kept(key, jax.devices()[:1], build)(ONES), 2 * ONES)
    return bool(builds)


def test_a_kernel_is_built_once_and_kept_privately(folder, capfd):
    assert [is_built(), is_built(), is_built("other")] == [True, False, True]
    assert {path.stat().st_mode & 0o077 for path in [folder, *folder.iterdir()]} == {0}
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[::-1]])
def test_a_damaged_entry_is_replaced(folder, damage):
    is_built()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [is_built(), is_built()] == [True, False]


def test_pruning_takes_our_oldest_entries_and_nothing_else(folder, monkeypatch):
    is_built("old")
    (old,) = folder.iterdir()
    os.utime(old, (0, 0))
    (folder / "inner.kernel").mkdir()
    (folder / "notes.txt").write_bytes(bytes(1 << 20))
    monkeypatch.setattr(cache, "MOST_BYTES", 1.5 * old.stat().st_size)
    assert [is_built("new"), is_built("new"), old.exists()] == [True, False, False]
    assert (folder / "notes.txt").exists()


def test_it_can_be_turned_off_or_lack_a_folder(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for place in ("off", tmp_path / "file"):
        monkeypatch.setenv("CPMBC_CACHE_DIR", str(place))
        assert [is_built(), is_built()] == [True, True]


def test_without_platformdirs_a_call_is_only_slower(monkeypatch):
    monkeypatch.delenv("CPMBC_CACHE_DIR", raising=False)
    monkeypatch.setitem(sys.modules, "platformdirs", None)
    monkeypatch.setattr(type(jax.config), "values", jax.config.values | NO_FOLDER)
    assert [is_built(), is_built()] == [True, True]


def test_settings_and_foreign_code_are_told_apart():
    @dataclasses.dataclass(frozen=True)
    class Own(cp.CovarianceModel):
        c: float

    assert fingerprint(jax.tree.structure(Own(1.0))) is None
    free, shared = (jax.tree.structure(cp.Parsimonious(2, 2, 2, axes)) for axes in "VE")
    with jax.default_matmul_precision("bfloat16"):
        coarse = fingerprint(free)
    assert len({fingerprint(free), fingerprint(shared), coarse, None}) == 4


def test_a_second_process_traces_nothing_and_prints_nothing(tmp_path):
    code = (
        "import sys, cpmbc_jax as cp, cpmbc_jax._runtime.tile_kernel as kernel\n"
        "if sys.argv[1] == 'again': kernel.run = None\n"
        "print(cp.fit(cp.dataset('iris')[0], 3, cp.EigenRatio(9), n_starts=8).log_likelihood)"
    )
    ours = ("CPMBC_CACHE_DIR", "TF_CPP_MIN_LOG_LEVEL")
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    environment["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path)
    first, again = (
        subprocess.run([sys.executable, "-c", code, turn], env=environment, capture_output=True)
        for turn in ("first", "again")
    )
    assert (again.returncode, again.stdout, again.stderr) == (0, first.stdout, b"")
    assert len(list((tmp_path / "cpmbc_jax").iterdir())) > 0


def test_a_kernel_that_came_from_the_cache_of_jax_spoils_no_later_call(tmp_path):
    code = (
        "import jax.numpy as jnp, numpy as np\n"
        "from cpmbc_jax._runtime import cache, compilation\n"
        "cache.fingerprint = lambda key: 'name'\n"
        "print(compilation.in_float64(lambda x: jnp.exp(x).sum(), np.zeros(3)))"
    )
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "XLA_FLAGS": "",
    }
    for place in ("off", str(tmp_path), str(tmp_path)):
        environment["CPMBC_CACHE_DIR"] = place
        assert float(subprocess.check_output([sys.executable, "-c", code], env=environment)) == 3


def test_code_from_before_an_upgrade_stores_nothing_for_the_new_code(tmp_path):
    shutil.copytree(Path(cp.__file__).parent, tmp_path / "cpmbc_jax")
    source = tmp_path / "cpmbc_jax" / "_numerics" / "probe.py"
    source.write_text("def f(x):\n    return x + 1\n")
    code = (
        "import sys, pathlib, numpy as np\n"
        "from cpmbc_jax._numerics.probe import f\n"
        "for path in sys.argv[1:]: pathlib.Path(path).write_text('def f(x): return x + 20')\n"
        "from cpmbc_jax._runtime.compilation import in_float64\n"
        "print(in_float64(f, np.zeros(())))"
    )
    environment = os.environ | {"CPMBC_CACHE_DIR": str(tmp_path / "cache")}

    def run(*upgraded):
        command = [sys.executable, "-c", code, *upgraded]
        return float(subprocess.check_output(command, env=environment, cwd=tmp_path))

    assert [run(source), run()] == [1, 20]
    assert len(list(tmp_path.glob("cache/*/*.kernel"))) == 1


def test_old_kernels_go_when_the_mappings_run_out(monkeypatch):
    monkeypatch.setattr(compilation, "_compiled", dict.fromkeys("abcd", abs))
    monkeypatch.setattr(compilation, "are_mappings_running_out", lambda: True)
    assert compilation.once("e", lambda: len) is len
    assert list(compilation._compiled) == ["c", "d", "e"]

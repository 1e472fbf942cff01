"""Compiling is most of the suite's time, so tests keep to a few shapes and share a cache."""

import gc
import os
import shutil
import tempfile
from importlib.metadata import version

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most kernels run only briefly here, so that optimizing them takes longer than it saves. The older
# emitters of JAX 0.9 compile sooner, but their code can crash LLVM's optimizer.
QUICK_TO_COMPILE = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.9."):
    QUICK_TO_COMPILE += " --xla_cpu_use_fusion_emitters=false"

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


# What `--accelerator` runs: the tests of devices and of the pure level.
ON_ACCELERATORS = (
    "ecm/",
    "models/",
    "numerics/",
    "runtime/",
    "search/test_accelerator",
    "search/test_multistart",
)


def pytest_addoption(parser):
    parser.addoption(
        "--accelerator",
        choices=("cuda", "cpu"),
        help="run the tests of devices and of the pure level on a card, or its branches on the CPU",
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("accelerator"):
        folders = tuple(f"tests/{path}" for path in ON_ACCELERATORS)
        items[:] = [item for item in items if item.nodeid.startswith(folders)]


def pytest_configure(config):
    if config.getoption("accelerator"):
        os.environ["CPMBC_PLAN"] = "accelerator"
    if config.getoption("accelerator") == "cuda":
        # The workers share the card.
        os.environ |= {"JAX_PLATFORMS": "cuda,cpu", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    else:
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
        os.environ.setdefault("XLA_FLAGS", QUICK_TO_COMPILE)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimized(monkeypatch):
    """Compile the search kernels as users get them, for tests that run them for long."""
    from cpmbc_jax._runtime.compilation import CPU_OPTIONS

    monkeypatch.setitem(CPU_OPTIONS, "xla_backend_optimization_level", 3)
    monkeypatch.setitem(CPU_OPTIONS, "xla_cpu_use_fusion_emitters", True)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """JAX keeps every function of the pure level that a test has compiled."""
    import jax

    from cpmbc_jax._runtime import compilation

    if compilation.are_mappings_running_out(0.5):
        compilation._compiled.clear()
        jax.clear_caches()
        gc.collect()

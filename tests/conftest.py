import gc
import os
from pathlib import Path

import jax
import jaxtyping
import pytest
from hypothesis import settings

import tests.shapes
from tests.quick import QUICK

# Before anything of tmjax is imported. The hook looks both the decorator and the checker up by name.
jaxtyping.jaxtyped = tests.shapes.jaxtyped_at_first
jaxtyping.install_import_hook("tmjax", "tests.shapes.check_shapes")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # Workers, subprocesses and later runs share compiled programs, away from the user's own cache.
    os.environ.setdefault("TMJAX_TEST_CACHE", str(config.rootpath / ".pytest_cache" / "d" / "jax"))
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["TMJAX_TEST_CACHE"]
    jax.config.update("jax_compilation_cache_dir", os.environ["TMJAX_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # Most tests compile for longer than they run, so compile everything as tmjax compiles its sampler.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
    # Each worker has a core, and idle BLAS threads would spin on the other's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    unused = set(QUICK)
    for item in items:
        entries = {entry for entry in QUICK if item.nodeid.startswith(f"tests/{entry}")}
        if entries and not item.get_closest_marker("slow"):
            item.add_marker("quick")
            unused -= entries
    # A test that is renamed must not drop out of the quick suite unnoticed.
    if config.args_source == pytest.Config.ArgsSource.TESTPATHS and not config.getoption("lf", False):
        collected = {item.path for item in items}
        files = {entry: config.rootpath / "tests" / entry.partition("::")[0] for entry in unused}
        if lost := sorted(entry for entry, file in files.items() if file in collected or not file.exists()):
            raise pytest.UsageError(f"tests/quick.py names tests that do not exist: {lost}")


def pytest_collection_finish():
    # Tracing makes objects by the million, and each sweep for garbage would visit every imported one too.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="module", autouse=True)
def forget_programs_before_the_maps_run_out():
    # Each compiled program holds memory maps, of which Linux allows 65,530. Beyond that XLA crashes.
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def check_shapes_afresh():
    tests.shapes.calls_in_this_test.clear()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def command(capsys):
    from tmjax.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture(params=["serial", "batched"])
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("TMJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs third-party data: set TMJAX_DATA to its folder")
    return Path(folder)

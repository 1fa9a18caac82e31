"""Each run is a new process, on a small copy of the package."""

import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.extending import is_jitted

import mosesplugin
from mosesplugin.runtime.jit.cache import hash_kernel

MODULES = {
    "__init__": "",
    "constants": """\
from typing import NamedTuple
from mosesplugin.runtime.jit.decorators import inline_kernel

STEP = 1

class Span(NamedTuple):
    start: int
    stop: int

@inline_kernel
def stepped(number):
    return number + STEP
""",
    "stepping": """\
from mosesplugin.constants import stepped
from mosesplugin.runtime.jit.decorators import lean_kernel

@lean_kernel
def step(span):
    return stepped(span.start)
""",
}
IMPORTS = "from mosesplugin.stepping import step; from mosesplugin.constants import Span"
CALL = "print(step(Span(1, 10)), 'cached' if step.stats.cache_hits else 'compiled')"


@pytest.fixture
def package(tmp_path):
    directory = tmp_path / "mosesplugin"
    runtime = Path(mosesplugin.__file__).parent / "runtime"
    shutil.copytree(runtime, directory / "runtime", ignore=shutil.ignore_patterns("__pycache__"))
    for name, text in MODULES.items():
        (directory / f"{name}.py").write_text(text)
    return directory


def start(package, before="pass", after_imports="pass", **variables):
    settings = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    settings |= {"HOME": str(package.parent), "XDG_CACHE_HOME": str(package.parent / "cache")}
    command = [sys.executable, "-B", "-c", "; ".join([before, IMPORTS, after_imports, CALL])]
    return subprocess.Popen(
        command, cwd=package.parent, env=settings | variables, stdout=subprocess.PIPE, text=True
    )


def run(package, **options):
    """The kernel's result, and whether it came from the cache."""
    return start(package, **options).communicate()[0].strip()


def replace_in_constants(package, old, new):
    path = package / "constants.py"
    path.write_text(path.read_text().replace(old, new))


def test_cache_is_invalidated_by_changed_dependency_or_damaged_file(package):
    assert run(package) == "2 compiled"
    replace_in_constants(package, "STEP = 1", "STEP = 1\nOTHER = 2")
    assert run(package) == "2 cached"
    replace_in_constants(package, "start: int\n    stop: int", "stop: int\n    start: int")
    assert run(package) == "11 compiled"
    for path in package.glob("__pycache__/*.kernel"):
        path.write_bytes(path.read_bytes()[:-1])
    assert run(package) == "11 compiled"


def test_cache_uses_user_directory_if_package_is_read_only(package):
    (package / "__pycache__").write_text("")  # Unlike a mode, this stops root too.
    assert [run(package), run(package)] == ["2 compiled", "2 cached"]


def test_failed_save_after_upgrade_does_not_restore_old_code(package):
    assert run(package) == "2 compiled"
    files = sorted(package.parent.rglob("*step*-*"))
    replace_in_constants(package, "STEP = 1", "STEP = 5")
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    assert run(package, before=full_disk) == "6 compiled"
    assert sorted(package.parent.rglob("*step*-*")) == files
    assert run(package) == "6 compiled"


def test_upgrade_during_run_does_not_cache_stale_code(package):
    upgraded = MODULES["constants"].replace("number + STEP", "number - STEP")
    upgrade = f"open('mosesplugin/constants.py', 'w').write({upgraded!r})"
    assert run(package, before=f"import mosesplugin.constants; {upgrade}") == "2 compiled"
    assert run(package) == "0 compiled"


def test_concurrent_saves_keep_separate_entries_per_processor(package):
    racing = [start(package), start(package, NUMBA_CPU_NAME="generic")]
    assert [process.communicate()[0] for process in racing] == ["2 compiled\n"] * 2
    saved = list(package.glob("__pycache__/mosesplugin.stepping.step-*"))
    assert len(saved) == 2
    saved[0].unlink()
    assert {run(package), run(package, NUMBA_CPU_NAME="generic")} == {"2 cached", "2 compiled"}


def test_serialization_failure_only_disables_the_cache(package):
    removal = "from numba.core.compiler import CompileResult as C; del C._reduce, C._rebuild"
    assert run(package, before=removal) == "2 compiled"
    assert not list(package.parent.rglob("*.kernel"))


def test_all_kernels_have_distinct_hashes():
    modules = pkgutil.walk_packages(mosesplugin.__path__, "mosesplugin.")
    sources = {
        module.name: module.module_finder.find_spec(module.name).origin for module in modules
    }
    names = [name for name, path in sources.items() if b"kernel\ndef " in Path(path).read_bytes()]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    kernels = set(filter(is_jitted, values))
    assert len(set(map(hash_kernel, kernels))) == len(kernels) > 100


def test_kernel_hash_includes_slice_constants():
    """Python 3.14 stores a literal slice among the constants of the code."""

    def hash_with_constant(constant):
        def run_nothing(): ...

        run_nothing.__code__ = run_nothing.__code__.replace(co_consts=(None, constant))
        return hash_kernel(numba.njit(run_nothing))

    assert (
        hash_with_constant(slice(1, None))
        == hash_with_constant(slice(1, None))
        != hash_with_constant(slice(1))
    )

"""Compile the C++ kernels in this tree: ``python -m cpu_fallback.cpp_kernels.build``.

It needs the standard library and a compiler, and no network. `CXX` names the compiler, and
`CXXFLAGS` adds flags. Building a wheel runs the same code; see hatch_build.py.
"""

import hashlib
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent
SOURCES = FOLDER / "src"

# On x86-64 the library is built twice, and `supports_avx2` in library.cpp chooses at run time.
VARIANTS = {"baseline": (), "avx2": ("-mavx2", "-mbmi", "-mbmi2", "-mlzcnt")}
# A fused multiply-add would round differently from NumPy.
_FLAGS = ("-std=c++20", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math")
_LIBRARY_FLAGS = ("-fPIC", "-fvisibility=hidden", "-pthread")
# With its own C++ runtime, the library also loads beside an older one, as in a conda environment.
_OWN_RUNTIME = ("-static-libstdc++", "-static-libgcc", "-Wl,--exclude-libs,ALL")


class BuildError(Exception):
    pass


class Compiler(NamedTuple):
    command: tuple[str, ...]
    link_flags: tuple[str, ...] = ()


ZIG = Compiler((sys.executable, "-m", "ziglang", "c++", "-mcpu=baseline"), ("-s",))


@cache
def _digest_of_sources() -> str:
    digest = hashlib.sha256()
    for file in sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cpp")]):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def library_path(variant: str) -> Path:
    """Return where a library belongs. One that was built from other sources has another name."""
    ending = "dll" if sys.platform == "win32" else "so"
    return FOLDER / f"kernels-{variant}-{_digest_of_sources()}.{ending}"


def _run(compiler: Compiler, *arguments: object) -> None:
    user_flags = shlex.split(os.environ.get("CXXFLAGS", ""))
    command = [*compiler.command, *_FLAGS, *_LIBRARY_FLAGS, *user_flags, *map(str, arguments)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"{compiler.command[0]} cannot be run ({error})") from None
    if done.returncode:
        raise BuildError(f"{shlex.join(command)} failed:\n{done.stderr}")


def system_compiler() -> Compiler | None:
    """Return the first compiler that can build a part of the library, or None.

    If `CXX` is set, that compiler must be able to.
    """
    named = os.environ.get("CXX", "").strip()
    commands = [shlex.split(named)] if named else [["c++"], ["g++"], ["clang++"]]
    with tempfile.TemporaryDirectory() as folder:
        trial = SOURCES / "library.cpp", SOURCES / "thread_pool.cpp", "-o", Path(folder, "trial")
        for command in commands:
            for link_flags in (_OWN_RUNTIME, ()):
                compiler = Compiler(tuple(command), link_flags)
                try:
                    _run(compiler, "-O0", "-shared", *link_flags, *trial)
                    return compiler
                except BuildError:
                    if named and not link_flags:
                        raise
    return None


def compile_library(compiler: Compiler, variant: str, library: Path) -> None:
    """Compile the sources side by side, and link them."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:

        def compile_source(source: Path) -> Path:
            output = Path(folder, f"{source.stem}.o")
            _run(compiler, *VARIANTS[variant], "-c", source, "-o", output)
            return output

        objects = list(pool.map(compile_source, sorted(SOURCES.glob("*.cpp"))))
        linked = Path(folder, library.name)
        _run(compiler, "-shared", *compiler.link_flags, *objects, "-o", linked)
        # A process that has loaded the old file must not see it change.
        library.unlink(missing_ok=True)
        library.write_bytes(linked.read_bytes())


def build(compiler: Compiler) -> list[Path]:
    """Build the libraries for this kind of processor, and delete those of other sources."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    libraries = {variant: library_path(variant) for variant in VARIANTS}
    if not is_x86:
        del libraries["avx2"]
    for variant, library in libraries.items():
        compile_library(compiler, variant, library)
    for stale in set(FOLDER.glob("kernels-*")) - set(libraries.values()):
        stale.unlink()
    return list(libraries.values())


def main() -> None:
    from importlib.util import find_spec

    try:
        compiler = system_compiler()
        if compiler is None and not find_spec("ziglang"):
            raise BuildError(
                "no C++20 compiler was found. Install GCC or Clang, name one in CXX, or run "
                "`pip install ziglang`"
            )
        print(*build(compiler or ZIG), sep="\n")
    except BuildError as error:
        sys.exit(f"The kernels were not built: {error}")


if __name__ == "__main__":
    main()

"""Compile the C++ kernels into the wheel, or for an editable install into the tree."""

import runpy
import sysconfig
from functools import cached_property
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# The package cannot be imported while it is being built.
_BUILD = runpy.run_path(str(Path(__file__).parent / "cpu_fallback/cpp_kernels/build.py"))


class KernelsHook(BuildHookInterface):  # type: ignore[misc]
    @cached_property
    def _compiler(self) -> object:
        return _BUILD["system_compiler"]()

    def dependencies(self) -> list[str]:
        """Ask for Zig, which brings Clang, on a machine without a compiler."""
        return [] if self._compiler else ["ziglang>=0.14"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        libraries = _BUILD["build"](self._compiler or _BUILD["ZIG"])
        if version == "editable":
            return
        build_data["artifacts"] += [f"cpu_fallback/cpp_kernels/{file.name}" for file in libraries]
        build_data["pure_python"] = False
        # The libraries use nothing of Python, so one wheel serves all its versions.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["tag"] = f"py3-none-{platform}"

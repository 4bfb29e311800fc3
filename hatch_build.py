"""Compile the native kernels into the wheel. Without a compiler the package installs all the same, as pure JAX."""

import platform
import runpy
import subprocess
import sysconfig
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Kernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        folder = Path(self.root, "vmcfid/_native")
        if platform.system() == "Windows":
            return
        try:
            libraries = runpy.run_path(str(folder / "build.py"))["build"](folder)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The native kernels were not built, so ptvmc will run in JAX alone: {error}")
            return
        build_data["artifacts"] += [f"/{path.relative_to(self.root)}" for path in libraries]
        # They are loaded by ctypes, and so serve every Python.
        build_data["tag"] = "py3-none-" + sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["pure_python"] = False

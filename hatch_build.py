"""Builds the CPU kernels into the wheel. Where that fails, the package works without them."""

import runpy
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Kernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build = runpy.run_path(str(Path(self.root, "backends/xpexp_numpy/build.py")))
        try:
            libraries = build["build_beside_the_source"]()
        except build["BuildError"] as error:
            self.app.display_warning(f"the CPU kernels are not built: {error}")
            return
        if version != "editable":
            build_data["artifacts"] += [f"/backends/xpexp_numpy/{path.name}" for path in libraries]
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"cp311-abi3-{platform}")

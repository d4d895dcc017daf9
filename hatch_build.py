"""The editable install: links in the installed shape, which Python, editors and type checkers all follow.

Left alone, hatchling would copy the folders that `force-include` maps, and edits would not show.
"""

import shutil
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class LinkedInstall(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version != "editable":
            return
        links = Path(self.root, ".links")
        shutil.rmtree(links, ignore_errors=True)
        for source, installed in self.build_config.force_include.items():
            (links / installed).parent.mkdir(parents=True, exist_ok=True)
            (links / installed).symlink_to(source)
        search_path = links / "lundberg.pth"
        search_path.write_text(f"{links}\n", encoding="utf-8")
        build_data["force_include_editable"] = {str(search_path): search_path.name}

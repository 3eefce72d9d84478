"""The only folders whose files the data service will read."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from apexdp._errors import InvalidInput


@dataclass(frozen=True)
class Allowed:
    folders: Sequence[Path]
    # A file that lists more of them, one JSON string a line. It may grow while the service runs.
    listed_in: Path | None = None

    def check(self, path: Path) -> Path:
        """The file's real path. Links are followed first, so none leads out of a folder."""
        folders = list(self.folders)
        if self.listed_in and self.listed_in.exists():
            folders += map(Path, map(json.loads, self.listed_in.read_text().splitlines()))
        try:
            real = path.resolve()
        except (OSError, RuntimeError, ValueError):
            raise InvalidInput("The path under [source] leads nowhere. Mend it.") from None
        if not path.is_absolute() or not any(real.is_relative_to(f.resolve()) for f in folders):
            raise InvalidInput(
                f"{path} is outside the folders that the data service may read. Move the file, "
                "or start the service with --allow FOLDER."
            )
        return real

"""The only folders whose files the data service will read."""

import fcntl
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
        folders = [*self.folders, *self._listed()]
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

    def _listed(self) -> list[Path]:
        if not (self.listed_in and self.listed_in.exists()):
            return []
        try:
            with self.listed_in.open(encoding="utf-8") as file:
                fcntl.flock(file, fcntl.LOCK_SH)
                return [Path(json.loads(line)) for line in file if line.strip()]
        except (OSError, ValueError, TypeError):
            raise InvalidInput(
                f"{self.listed_in} must list one folder a line, in double quotes. Mend it."
            ) from None

"""Restricts the data service to reading files in the folders that the owner allowed."""

import fcntl
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from apexdp._errors import InvalidInput


@dataclass(frozen=True)
class AllowedFolders:
    """The folders from which files may be loaded, including their subfolders."""

    folders: Sequence[Path]
    # A file that lists more folders, one JSON string per line. It may grow while the service runs.
    listed_in: Path | None = None

    def check(self, path: Path) -> Path:
        """Return the real path, or raise `InvalidInput` if it is outside the allowed folders.

        Symbolic links are resolved first, so that a link cannot lead out of an allowed folder.
        """
        folders = [*self.folders, *self._listed()]
        try:
            real = path.resolve()
        except (OSError, RuntimeError, ValueError):
            raise InvalidInput("The path under [source] cannot be resolved. Fix it.") from None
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
                f"{self.listed_in} must list one folder per line, in double quotes. Fix it."
            ) from None

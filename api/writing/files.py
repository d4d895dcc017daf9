"""Output files that appear whole or not at all."""

import os
import secrets
from pathlib import Path

from lundberg.api.errors import UsageError


def require_writable(path: Path, suffixes: tuple[str, ...]) -> None:
    """Finds out before a run what `write_whole` would find out after it."""
    if path.suffix.lower() not in suffixes:
        raise UsageError(f"the name {path} must end in {' or '.join(suffixes)}")
    try:
        if path.exists() and not path.is_file():
            raise UsageError(f"cannot write {path}: it is not an ordinary file")
        if path.exists() and not os.access(path, os.W_OK):
            raise UsageError(f"cannot write {path}: it is read-only")
        draft = _draft(path)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise _unwritable(path, error) from None


def write_whole(path: Path, content: bytes) -> None:
    draft = _draft(path)
    try:
        with draft.open("xb") as file:
            try:
                file.write(content)
                file.close()
                draft.replace(path.resolve())
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from None


def _draft(path: Path) -> Path:
    return path.resolve().with_name(f".lundberg-{secrets.token_hex(6)}")


def _unwritable(path: Path, error: OSError) -> UsageError:
    return UsageError(f"cannot write {path}: {(error.strerror or str(error)).lower()}")

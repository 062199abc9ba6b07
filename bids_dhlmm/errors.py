"""Define the faults that a user can cause or mend.

Each message names the file, cause and remedy.
"""

import errno
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor
from difflib import get_close_matches

#: The ways in which the system says that there is no room for a file.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class AppError(Exception):
    """This fault is reported without a traceback. Exit codes follow the BIDS execution draft."""

    exit_code = 1

    @property
    def is_transient(self) -> bool:
        """Say whether the machine is at fault, not the data.

        A worker's error keeps only its code.
        """
        return self.exit_code in (IOFailure.exit_code, Unfinished.exit_code)


class InvalidDataset(AppError):
    exit_code = 16


class NoMatch(AppError):
    exit_code = 18


class UsageError(AppError):
    exit_code = 64


class UnknownName(UsageError, ValueError):
    """The region or network that was asked for does not exist."""


class BadData(AppError, ValueError):
    exit_code = 65


class DesignError(BadData):
    """The table cannot answer the question."""


class TooLarge(BadData):
    """An input is past a stated limit."""


class NoInput(AppError):
    exit_code = 66


class NotFetched(NoInput, BadData):
    """A file is only a placeholder for its content."""


class CannotCreate(AppError):
    exit_code = 73


class IOFailure(AppError):
    exit_code = 74


class Unfinished(AppError):
    """A job was killed, cancelled or is still queued. The same command resumes the work."""

    exit_code = 75


class Excluded(AppError):
    """A run is readable, but a rule leaves it out, such as the limit on motion."""

    exit_code = 0


class LeftOut(UserWarning):
    """This warning is about single runs or subjects, so it matters less than one about every
    edge.
    """


def as_app_error(error: BaseException) -> AppError | None:
    """Return the user's view of an exception, or None if it is a bug."""
    if isinstance(error, AppError):
        return error
    if isinstance(error, BrokenExecutor):
        return Unfinished(
            "A worker was killed, perhaps for lack of memory. Run the same command again to "
            "resume; if it recurs, lower --nprocs."
        )
    if isinstance(error, MemoryError):
        return Unfinished("Memory ran out. Give the job more, or lower --nprocs, and run it again.")
    if (full := is_full_disk(error)) or isinstance(error, OSError):
        remedy = "Free some space" if full else "Check the path, its permissions and its disk"
        where = f"{name}: " if (name := getattr(error, "filename", None)) else ""
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        return IOFailure(f"{where}{cause}. {remedy}, then run the same command again.")
    return None


def is_full_disk(error: BaseException | None) -> bool:
    """Libraries wrap the system's error in their own, and SQLite has only its words for it."""
    if error is None:
        return False
    if getattr(error, "errno", None) in NO_ROOM or "database or disk is full" in str(error):
        return True
    return is_full_disk(error.__cause__ or error.__context__)


def suggestion(name: str, columns: Iterable[str]) -> str:
    """Return what to say after a column's name was not found."""
    folded = {column.casefold(): column for column in columns}
    close = [folded[match] for match in get_close_matches(name.casefold(), folded, 1)]
    names = list(folded.values())
    listed = f"The columns are {names[:30]}" + (
        f" and {len(names) - 30} more" if len(names) > 30 else ""
    )
    return "".join(f"Did you mean {match!r}? " for match in close) + listed + "."

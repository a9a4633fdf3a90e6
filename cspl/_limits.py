"""Sizes past which a request is refused, before anything large is allocated."""

import contextlib
import os

from cspl._errors import DataError

MAX_COEFFICIENTS = 3000
MAX_LEVELS = 1000
MAX_KNOTS = 500
MAX_SURFACE_KNOTS = 30  # along each variable
MAX_FORMULA_CHARACTERS = 20_000
MAX_FORMULA_TERMS = 1000
MAX_DRAWS = 10_000_000  # of the bootstrap, or of simulated paths
PREDICTION_BYTES = 64  # five columns, and what they are made from

_ALWAYS_FITS, _UNKNOWN_MEMORY = 1 << 28, 1 << 36


def require_memory(count: int, each: int, what: str, advice: str) -> None:
    """Raise if so many things, of `each` bytes, need more memory than there is."""
    if count * each > _ALWAYS_FITS and count * each > (memory := _memory()):
        raise DataError(
            f"{count:,} {what} are too many: the limit in {memory / 2**30:.1f} GiB of memory is "
            f"{memory // each:,}. {advice}"
        )


def _memory() -> int:
    """The machine's, or the container's or the process's where that is less."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError), open("/sys/fs/cgroup/memory.max") as limit:
        sizes.append(int(limit.read()))
    with contextlib.suppress(ImportError):
        import resource

        sizes.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((size for size in sizes if size > 0), default=_UNKNOWN_MEMORY)

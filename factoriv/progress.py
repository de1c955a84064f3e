"""A progress bar for long runs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY = 2.0  # seconds before the bar appears, so that quick runs print nothing


def _someone_is_watching() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress(total: int | None, title: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. Logs and pipes get no bar."""
    if not _someone_is_watching():
        yield lambda steps: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=title, delay=_DELAY, leave=False) as bar:
        yield bar.update

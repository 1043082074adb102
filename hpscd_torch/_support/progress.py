"""An optional progress bar."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any


def require_tqdm() -> Any:
    try:
        from tqdm import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm


_SILENT = contextlib.nullcontext(lambda remark: None)


def progress_bar(
    show: bool, title: str, unit: str, total: int | None = None
) -> contextlib.AbstractContextManager[Callable[[str], None]]:
    """Lend a function that advances the bar by one and shows a remark beside it."""
    return _shown(title, unit, total) if show else _SILENT


@contextlib.contextmanager
def _shown(title: str, unit: str, total: int | None) -> Iterator[Callable[[str], None]]:
    with require_tqdm()(desc=title, unit=unit, total=total) as bar:

        def advance(remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update()

        yield advance

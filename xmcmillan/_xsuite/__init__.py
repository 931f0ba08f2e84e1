"""The one place that touches Xsuite's private names. tests/test_xsuite.py pins each of them."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def private_names() -> Iterator[None]:
    """Turn the failure that a changed Xsuite would cause into a clear message."""
    try:
        yield
    except (AttributeError, ImportError) as error:
        if isinstance(error, AttributeError) and not str(error.name).startswith("_"):
            raise  # a public name: the fault is the caller's, or an element's
        raise RuntimeError(
            f"xmcmillan relies on a part of Xsuite that xtrack {xt.__version__} does not have "
            f"({error}). Install the versions that xmcmillan declares, or upgrade xmcmillan."
        ) from error


# Last, because importing xtrack registers our elements, which needs the function above.
import xtrack as xt  # noqa: E402

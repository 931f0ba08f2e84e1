"""The one place that touches Xsuite's private names. `names.py` checks them on first use."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import UnknownXsuite

TESTED = {"xsuite": "0.69.2", "xtrack": "0.119.2", "xobjects": "0.7.3", "xdeps": "0.11.2"}


def unknown_xsuite(difference: str) -> UnknownXsuite:
    return UnknownXsuite(
        f"xmcmillan was tested with xsuite {TESTED['xsuite']} (xtrack {TESTED['xtrack']}), and "
        f"relies on a part of it that differs in the installed xtrack {xt.__version__}: "
        f"{difference}. Install the versions that were tested, with pip install "
        f"xsuite=={TESTED['xsuite']}, or upgrade xmcmillan."
    )


@contextmanager
def private_names() -> Iterator[None]:
    """Turn the failure that a changed Xsuite would cause into a clear message."""
    try:
        yield
    except (AttributeError, ImportError) as error:
        if isinstance(error, AttributeError) and not str(error.name).startswith("_"):
            raise  # a public name: the fault is the caller's, or an element's
        raise unknown_xsuite(str(error)) from error


# Last, because importing xtrack registers our elements, which needs the functions above.
import xtrack as xt  # noqa: E402

from .names import check_names  # noqa: E402

check_names()

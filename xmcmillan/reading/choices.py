"""Names as a user types them."""

from collections.abc import Sequence

from ..errors import listing, suggestion


def match_case(name: str, known: Sequence[str]) -> str:
    """MAD-X ignores case, so a name that differs only in case is the same name."""
    alike = [k for k in known if k.lower() == name.lower()]
    return alike[0] if name not in known and len(alike) == 1 else name


def choose_sequence(sequence: str | None, names: Sequence[str]) -> str:
    if sequence is None and len(names) > 1:
        raise ValueError(f"Choose one with sequence= or --sequence: {listing(names, 20)}.")
    name = names[0] if sequence is None else match_case(sequence, names)
    if name not in names:
        raise ValueError(f"There is no sequence {sequence!r}. {suggestion(name, names)}")
    return name

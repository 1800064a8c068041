"""What the warnings about missing support share."""

from collections.abc import Sequence

_MOST_NAMED = 3


def first_few(texts: Sequence[str], between: str = "; ") -> str:
    """The first few of some findings, and how many more there are."""
    more = len(texts) - _MOST_NAMED
    return between.join(texts[:_MOST_NAMED]) + (f" (and {more:,} more)" if more > 0 else "")

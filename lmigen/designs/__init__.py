"""Ready designs. Each returns an ordinary Model, written in the public language."""

from lmigen.designs.gaps import gaps_from_log
from lmigen.designs.plants import to_control

__all__ = ["gaps_from_log", "to_control"]

"""Ready designs. Each returns an ordinary Model, written in the public language."""

from lmigen.designs.gaps import gaps_from_log
from lmigen.designs.plants import to_control
from lmigen.designs.predictor import output_predictor

__all__ = ["gaps_from_log", "output_predictor", "to_control"]

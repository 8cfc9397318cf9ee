"""Ready designs. Each returns an ordinary Model, written in the public language."""

from lmigen.designs.gaps import gaps_from_log
from lmigen.designs.lpv_filter_design import lpv_filter
from lmigen.designs.lpv_filter_inputs import Scheduling
from lmigen.designs.plants import to_control
from lmigen.designs.predictor import output_predictor
from lmigen.designs.sampled_filter_design import sampled_filter

__all__ = ["Scheduling", "gaps_from_log", "lpv_filter", "output_predictor", "sampled_filter", "to_control"]

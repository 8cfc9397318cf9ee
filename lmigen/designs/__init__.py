"""Ready designs. Each returns an ordinary Model, written in the public language."""

from lmigen.designs.analysis import decay_rate, h2_bound, hinf_bound, stability
from lmigen.designs.gaps import gaps_from_log
from lmigen.designs.lpv_filter_design import lpv_filter
from lmigen.designs.lpv_filter_inputs import Scheduling
from lmigen.designs.plants import to_control
from lmigen.designs.predictor import output_predictor
from lmigen.designs.sampled_filter_design import sampled_filter
from lmigen.designs.synthesis import observer, state_feedback
from lmigen.designs.uncertain import uncertain_plant

__all__ = [
    "Scheduling",
    "decay_rate",
    "gaps_from_log",
    "h2_bound",
    "hinf_bound",
    "lpv_filter",
    "observer",
    "output_predictor",
    "sampled_filter",
    "stability",
    "state_feedback",
    "to_control",
    "uncertain_plant",
]

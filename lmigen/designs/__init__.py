"""Ready designs. Each returns an ordinary Model, written in the public language."""

from lmigen.designs.dynamic.design import output_feedback
from lmigen.designs.everyday.analysis import decay_rate, h2_bound, hinf_bound, stability
from lmigen.designs.everyday.mixed import Bound
from lmigen.designs.everyday.synthesis import observer, state_feedback
from lmigen.designs.everyday.uncertain import uncertain_plant
from lmigen.designs.interconnect import closed_loop, mixed_sensitivity, to_control
from lmigen.designs.lpv.design import lpv_filter
from lmigen.designs.lpv.inputs import Scheduling
from lmigen.designs.predictor.design import output_predictor
from lmigen.designs.predictor.gaps import gaps_from_log
from lmigen.designs.sampled.design import sampled_filter

__all__ = [
    "Bound",
    "Scheduling",
    "closed_loop",
    "decay_rate",
    "gaps_from_log",
    "h2_bound",
    "hinf_bound",
    "lpv_filter",
    "mixed_sensitivity",
    "observer",
    "output_feedback",
    "output_predictor",
    "sampled_filter",
    "stability",
    "state_feedback",
    "to_control",
    "uncertain_plant",
]

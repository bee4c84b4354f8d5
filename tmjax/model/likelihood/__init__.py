"""The likelihoods of the nested logistic model. Read `reference.py` first: it follows the paper.

`public.py` has `log_likelihood`. The sampler uses the interface in `engine.py`, and `engines.py` chooses the
general, batched or serial engine for it. `deep/` has the engines for trees of any depth.
"""

from tmjax.model.likelihood.checks import check_data
from tmjax.model.likelihood.observations import Observations, observe
from tmjax.model.likelihood.public import log_likelihood

__all__ = ["Observations", "check_data", "log_likelihood", "observe"]

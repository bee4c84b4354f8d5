"""The likelihood: one interface (`engine.py`), and behind it the general, batched and serial engines."""

from tmjax.model.likelihood.checks import check_data
from tmjax.model.likelihood.observations import Observations, observe
from tmjax.model.likelihood.public import log_likelihood

__all__ = ["Observations", "check_data", "log_likelihood", "observe"]

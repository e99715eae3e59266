"""The study of a hedged book of policies, and its report."""

from .reserve import Amount, NetworkBias, Reserve
from .study import BookStudy, study_book

__all__ = ["Amount", "BookStudy", "NetworkBias", "Reserve", "study_book"]

"""Many problems at once: checking them, staging them for the kernels, and collecting the results."""

from pcreg.batch.fitting import fit
from pcreg.batch.result import Fit

__all__ = ["Fit", "fit"]

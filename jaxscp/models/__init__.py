"""Ready models. Each takes the keywords of `solve`, though most refuse `time_limit` and `callback`."""

from .completion import complete_matrix
from .fitting import fit
from .lq import admission_control, lq_decode, lq_svm
from .recovery import recovery_path, sparse_recovery

__all__ = [
    "admission_control",
    "complete_matrix",
    "fit",
    "lq_decode",
    "lq_svm",
    "recovery_path",
    "sparse_recovery",
]

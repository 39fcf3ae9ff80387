"""What an estimand's `bind` builds its contrast from."""

from ppci_nb.learners.contrast import Contrast, Function, Term, arm_means, mean_contrast

__all__ = ["Contrast", "Function", "Term", "arm_means", "mean_contrast"]

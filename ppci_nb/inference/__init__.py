"""From learners to estimates and intervals: folds, scores, targeting and variance."""

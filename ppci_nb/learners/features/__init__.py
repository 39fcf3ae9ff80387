"""What both kinds of learner share: training rows, basis functions and fitted functions."""

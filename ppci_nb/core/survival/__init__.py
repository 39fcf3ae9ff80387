"""Time to an event: models of the hazards, and the responses that they make of censored times."""

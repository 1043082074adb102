"""Which routes to try for a problem, as a pure function of its facts."""

"""The trained models of releases 0.1 and 0.2. Frozen: stored weights must keep their results."""

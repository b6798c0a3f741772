"""What the training scripts share: their flags, a run's folder, and resuming it."""

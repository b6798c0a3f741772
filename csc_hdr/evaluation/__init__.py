"""Scoring methods on scenes and captures, and the demo scene."""

"""Instruments to estimates, scores and bread."""

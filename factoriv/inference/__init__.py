"""Scores and bread to covariances, tests, confidence sets and resampling."""

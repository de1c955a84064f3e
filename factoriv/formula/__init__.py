"""Text to a frozen spec. Knows no data."""

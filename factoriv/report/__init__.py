"""Documents in five formats, and plots. Knows numbers and text, not results."""

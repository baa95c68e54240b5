"""Assembly for many samples of the values at once."""

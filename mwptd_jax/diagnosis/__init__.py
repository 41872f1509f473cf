"""Checks of a fit and its sampling, and the words for what they find."""

"""Formulas: parsing them, encoding their terms, and deciding which are safe to store."""

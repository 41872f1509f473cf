"""Recognise a user's Python code by its values, since no stored file holds code.

A study file and a checkpoint keep what a loss, a target or a rule gave at fixed points. Values
outlast a change of machine or of library version, which a digest of the code would not.
"""

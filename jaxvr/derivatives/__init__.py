"""Derivatives of an expectation, each with an error bar of its own."""

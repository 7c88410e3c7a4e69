"""Decides what a call left open, and warns of errors that no interval shows."""

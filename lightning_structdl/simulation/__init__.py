"""Designs with known answers, and the machinery that measures coverage on them or on a user's own fit."""

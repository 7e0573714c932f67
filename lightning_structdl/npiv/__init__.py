"""Nonparametric instrumental variables (Chen, Chen and Tamer)."""

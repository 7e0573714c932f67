"""The models: a small base, then one short file for each family."""

"""Series regression that chooses its own terms, by Newton steps on any loss. `search.py` has the method."""

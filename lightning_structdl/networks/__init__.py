"""Networks with a leading fold dimension, and their training. Nothing here knows Lightning or pandas."""

"""The immutable `Result`: how it is assembled, diagnosed, stored and shown."""

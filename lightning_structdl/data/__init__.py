"""From a table to tensors: file → checked columns → encoded sample → folds."""

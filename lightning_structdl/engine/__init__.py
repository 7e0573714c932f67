"""The cross-fitting engine: a LightningModule that takes folds through their stages, a pass at a time."""

"""The LightningModule, the DataModule, callbacks and optimisers."""

"""The LightningModule, the DataModule, and the callbacks that act on their Trainer."""

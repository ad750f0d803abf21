"""The callbacks that estimate, certify and stop a training."""

"""The config: its keys, and reading it from a file, an example or a dict."""

from vpinn_lightning.config.loading import ConfigSource, load_config
from vpinn_lightning.config.schema import Config

__all__ = ["Config", "ConfigSource", "load_config"]

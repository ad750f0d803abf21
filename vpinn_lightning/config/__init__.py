"""This package defines the config's keys, and reads a config from a file, an example or a dict."""

from vpinn_lightning.config.loader import ConfigSource, load_config
from vpinn_lightning.config.schema import Config

__all__ = ["Config", "ConfigSource", "load_config"]

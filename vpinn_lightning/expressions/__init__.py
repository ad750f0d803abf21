"""The config's expressions, callables and tables, as functions of position."""

"""Guaranteed bounds for plane linear elasticity. docs/elasticity.md has the proof."""

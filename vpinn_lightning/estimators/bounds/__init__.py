"""Guaranteed bounds of the energy error, from an equilibrated flux."""

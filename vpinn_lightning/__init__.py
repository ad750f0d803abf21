"""Variational PINNs for elliptic PDEs, with error estimates and guaranteed bounds."""

"""Small problems over time, and functions to certify on them."""

import numpy as np
import torch

LINE = {"shape": "interval", "cells": 4}
DECAY = {"mesh": LINE, "time": 0.5, "diffusion": 0.2, "initial": "sin(pi*x)"}
RATE = 0.2 * np.pi**2
SWITCHED = {"mesh": LINE, "time": 0.2, "source": "pi^2 * (1 - sign(t - 0.1))/2 * sin(pi*x)"}
"""This has two windows."""
POINTS = np.array([[0.3, 0.05], [0.6, 0.17]])


def decayed(points):
    """The solution of `DECAY`, in torch."""
    return torch.exp(-RATE * points[:, 1]) * torch.sin(np.pi * points[:, 0])


def switched(points):
    x, t = points.T
    return np.sin(np.pi * x) * (np.exp(-(np.pi**2) * (t - 0.1).clip(0)) - np.exp(-(np.pi**2) * t))

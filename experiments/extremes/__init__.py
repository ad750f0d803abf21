"""Guaranteed numbers against closed forms, at the extremes of scale, offset and contrast."""

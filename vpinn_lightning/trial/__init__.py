"""Networks and trial spaces."""

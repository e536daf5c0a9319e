"""This package is the exact method that skips moves, and draws positions only when they matter."""

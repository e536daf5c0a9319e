"""The exact method that draws positions only when they matter."""

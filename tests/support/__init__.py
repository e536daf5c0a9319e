"""What the tests share: models, exact answers, and ways to run commands."""
